"""How a search calls a network, or a plain function of the state in its place."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax import environment
from mcts_jax._base.frameworks import as_argument, for_inference
from mcts_jax._base.pytree import PyTree, static
from mcts_jax.environment import Environment, State, States, batched
from mcts_jax.environment.instance import batch_size

Network: TypeAlias = Callable[[Any], tuple[Float[Array, "M A"] | None, Float[Array, " M"]]]
"""From observations [M ...] to logits [M A] and values [M]. None for logits means uniform priors.

It is a `Model`, an NNX or Equinox module, a bound Linen module, a `jax.tree_util.Partial` or a
function. The parameters of all but the last can change without recompiling. Observations may be any
pytree. Search ignores any further outputs, which a training objective may use.
"""
Heuristic: TypeAlias = Callable[[State], Float[Array, ""]]
"""Estimates the rewards still to come from one position. For a distance to go, that is minus it."""


class ObservingNetwork(PyTree):
    """A network that says how it sees a game, whatever observation the game was given."""

    network: Network
    view: Callable[[Environment], Environment] = static()  # the game whose `observe` it reads
    sees_images: bool = static(default=False)  # whether each tree reads its own image of the game

    def __call__(self, observations: Float[Array, "M ..."]) -> tuple[Any, Float[Array, " M"]]:
        return self.network(observations)


def as_pytree(network: Any) -> Any:
    """A network in a form that `jit` takes as an argument. Anything else passes through."""
    if hasattr(network, "observing_networks"):  # a `Model`
        return network.observing_networks[0]
    return as_argument(network) if callable(network) else network


def require_value(network: Any, method: str) -> None:
    if not getattr(network, "has_value", True):
        raise ValueError(f"{method} needs a value, and this model has only a policy")


def tempered(network: Network, temperature: float) -> Network:
    """Flattens the priors of whole moves, or with a temperature below 1 sharpens them."""
    if temperature == 1:
        return network
    if isinstance(network, ObservingNetwork):
        return network.replace(network=tempered(network.network, temperature))
    return Tempered(network=as_pytree(network), temperature=temperature)


class Tempered(PyTree):
    network: Network
    temperature: float

    def __call__(self, observations: Any) -> tuple[Any, Float[Array, " M"]]:
        logits, value, *_ = self.network(observations)
        return None if logits is None else logits / self.temperature, value


def apply(
    network: Network, env: Environment, states: States
) -> tuple[Float[Array, "M A"] | None, Float[Array, " M"]]:
    """The network's logits and values, or an explanation of why it does not fit the game."""
    network = as_pytree(network)
    seen = _seen_by(network, env)
    observations = _observe(seen, states)
    try:
        logits, value, *_ = for_inference(network)(observations)
    except jax.errors.JAXTypeError:
        raise
    except (TypeError, ValueError) as error:
        shapes = jax.tree.map(lambda x: list(x.shape[1:]), observations)
        observation = environment.optional(seen).observation
        kind = f"{observation!r} " if observation else ""
        raise ValueError(
            f"the network fails on {type(env).__name__}'s {kind}observations, of shape {shapes}. "
            "If it is a model's `.network`, pass the model itself, which brings the observation "
            f"that it reads. The cause: {error}"
        ) from error
    wanted = (batch_size(states), env.num_actions)
    value = value[:, 0] if value.shape == (wanted[0], 1) else value
    shapes = (wanted if logits is None else logits.shape, value.shape)
    if shapes != (wanted, wanted[:1]):
        raise ValueError(
            f"the network must return logits {wanted} and values {wanted[:1]}, "
            f"not {shapes[0]} and {shapes[1]}"
        )
    return logits, value.astype(jnp.float32)


def seeing_images(search: Any) -> Any:
    """The same search, whose networks see symmetric images, and so vary their mistakes."""

    def is_network(part: Any) -> bool:
        return isinstance(part, ObservingNetwork)

    return jax.tree.map(
        lambda x: x.replace(sees_images=True) if is_network(x) else x, search, is_leaf=is_network
    )


def observation_size(network: Network, env: Environment, states: States) -> int:
    """The numbers that the network reads of one position."""
    observations = jax.eval_shape(functools.partial(_observe, _seen_by(network, env)), states)
    return sum(x.size for x in jax.tree.leaves(observations)) // batch_size(states)


def _seen_by(network: Network, env: Environment) -> Environment:
    network = as_pytree(network)
    if not isinstance(network, ObservingNetwork):
        return env
    seen_through = environment.optional(env).seen_through
    return seen_through(network.view) if seen_through else network.view(env)


def _observe(env: Environment, states: States) -> Any:
    return batched.each(environment.member(env, "observe", "a network"), states)


def legal_priors(
    env: Environment,
    states: States,
    logits: Float[Array, "M A"] | None,
    legal: Bool[Array, "M A"],
    network: Network | None = None,
) -> Float[Array, "M A"]:
    """A softmax over the playable actions, each summed into the legal action that it stands for.

    `network` gave the logits. Its temperature, if it has one, applies to those sums.
    """
    if logits is None:
        return jnp.where(
            legal, 1 / jnp.maximum(legal.sum(-1, keepdims=True, dtype=jnp.float32), 1), 0
        )
    canonical = batched.canonical_actions(env, states)
    playable = legal if canonical is None else canonical < env.num_actions
    logits = logits.astype(jnp.float32)
    network = network.network if isinstance(network, ObservingNetwork) else network
    if canonical is not None and isinstance(network, Tempered):
        of_moves = jax.vmap(_log_sums)(logits * network.temperature, canonical)
        logits, playable, canonical = of_moves / network.temperature, legal, None
    priors = jax.nn.softmax(jnp.where(playable, logits, -1e30))
    return priors if canonical is None else jax.vmap(sums_by_move)(priors, canonical)


def sums_by_move(values: Float[Array, " A"], canonical: Int[Array, " A"]) -> Float[Array, " A"]:
    """For each legal action, the sum over the actions that stand for it."""
    return jnp.zeros_like(values).at[canonical].add(values, mode="drop")


def _log_sums(logits: Float[Array, " A"], canonical: Int[Array, " A"]) -> Float[Array, " A"]:
    """The same in logarithms, since a high temperature revives priors that would underflow."""
    highest = jnp.full_like(logits, -1e30).at[canonical].max(logits, mode="drop")
    weights = jnp.exp(logits - highest.at[canonical].get(mode="clip"))
    return highest + jnp.log(sums_by_move(weights, canonical))


def as_network(heuristic: Heuristic) -> ObservingNetwork:
    """The heuristic takes the place of the game's `observe`, so the game needs none."""
    if not callable(heuristic):
        raise TypeError(f"heuristic must be a function of one state, not {heuristic!r}")
    return ObservingNetwork(network=as_pytree(_as_values), view=_View(heuristic))


@dataclasses.dataclass(frozen=True)
class _View:
    heuristic: Heuristic

    def __call__(self, env: Environment) -> Any:
        return _Estimating(self.heuristic)


class _Estimating(NamedTuple):
    heuristic: Heuristic

    def observe(self, state: State) -> Float[Array, ""]:
        value = jnp.asarray(self.heuristic(state), jnp.float32)
        if value.shape != ():
            raise ValueError(
                f"the heuristic must give one number for one state, not an array {value.shape}"
            )
        return value


def _as_values(estimates: Float[Array, " M"]) -> tuple[None, Float[Array, " M"]]:
    return None, estimates
