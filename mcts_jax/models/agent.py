"""The networks that a recipe describes, and their weights by name."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen, nnx
from jaxtyping import Array

from mcts_jax._base.arrays import from_stored, to_stored
from mcts_jax._base.frameworks import is_module
from mcts_jax.models.linen import LinenNetwork
from mcts_jax.models.observations import batch_of_one, flat_shape
from mcts_jax.networks.automatic import InputScale
from mcts_jax.recipes.architectures import Architecture, Interface
from mcts_jax.recipes.recipe import Recipe

MakeNetwork: TypeAlias = Callable[..., Any]
"""Takes an `nnx.Rngs`, and `observation_shape` and `num_actions` if it asks for them by name.

Or it is a Linen module, or the class of one.
"""

SCALE = "value_scale"  # among the weights of an agent that learns it

Weights: TypeAlias = dict[str, Array]
"""Every array of an agent by its path, such as "network/stem/kernel": the form that files store."""


class Agent(nnx.Module):
    """A network, and for some methods a second, smaller one."""

    def __init__(
        self, network: Any, small: Any, learns_scale: bool = False, are_own: tuple[bool, ...] = ()
    ) -> None:
        self.network, self.small, self.are_own = network, small, are_own
        # Until rewards have been seen, all values are 0, and no search is misled by them.
        self.value_scale = nnx.Variable(jnp.float32(0)) if learns_scale else None

    def scaled(self) -> tuple[Any, Any]:
        """Both networks, with values on the scale of the rewards."""
        if self.value_scale is None:
            return self.network, self.small
        scale = self.value_scale[...]
        networks = zip((self.network, self.small), self.are_own, strict=True)
        main, small = (with_scale(x, scale, is_own=is_own) for x, is_own in networks)
        return main, small


class ScaledValue(nnx.Module):
    """A network whose values are multiplied by a number."""

    def __init__(self, network: Any, scale: Array | float) -> None:
        self.network, self.scale = nnx.data(network), nnx.data(scale)

    def __call__(self, observations: Array) -> tuple[Any, ...]:
        logits, value, *others = self.network(observations)
        return logits, self.scale * value.astype(jnp.float32), *others


def with_scale(network: Any, scale: Array | float, *, is_own: bool) -> Any:
    """A built-in network applies the scale itself, since a part of its value may be a reward."""
    if network is None or (isinstance(scale, float) and scale == 1):
        return network
    if is_own:
        return ScaledValue(network, scale)
    network = nnx.clone(network)
    network.value_scale = scale if isinstance(scale, float) else nnx.data(scale)
    return network


def without_scale(network: Any) -> Any:
    return network.network if isinstance(network, ScaledValue) else network


def agent_maker(
    recipe: Recipe,
    observation: Any,
    num_actions: int,
    network: MakeNetwork | None,
    small_network: MakeNetwork | None,
    learns_scale: bool = False,
    auxiliary_shape: tuple[int, ...] | None = None,
) -> Callable[[Array], Agent]:
    """A function from a key to new networks: the caller's own, or else the recipe's.

    `observation` has the shapes and types of one.
    """
    interface = Interface(
        flat_shape(observation),
        num_actions,
        recipe.method.learns_value,
        observation,
        auxiliary_shape,
    )

    def build(own: MakeNetwork | None, architecture: Architecture, rngs: nnx.Rngs) -> nnx.Module:
        if own is None:
            return architecture._build(interface, rngs)
        module = own if is_module(own, "flax.linen") else _call(own, observation, num_actions, rngs)
        if is_module(module, "flax.linen"):
            return LinenNetwork(module, batch_of_one(observation), rngs)
        if not isinstance(module, nnx.Module):
            raise TypeError(f"training takes an NNX or a Linen module, not {type(module).__name__}")
        return module

    def make(key: Array) -> Agent:
        rngs, small_size = nnx.Rngs(key), recipe.method._small_size
        main = build(network, recipe.network, rngs)
        small = small_size and build(small_network, recipe.network._resized(*small_size), rngs)
        return Agent(main, small, learns_scale, (network is not None, small_network is not None))

    return make


def _call(make: MakeNetwork, observation: Any, num_actions: int, rngs: nnx.Rngs) -> Any:
    constructor = make.__init__ if isinstance(make, type) else make  # type: ignore[misc]
    parameters = inspect.signature(constructor).parameters
    required = {name for name, x in parameters.items() if x.default is x.empty}
    known = {"observation_shape": jax.tree.map(lambda x: x.shape, observation)}
    known["num_actions"] = num_actions
    asked = {name: known[name] for name in required & known.keys()}
    is_linen = isinstance(make, type) and issubclass(make, linen.Module)
    if is_linen or not parameters.keys() - asked.keys():
        return make(**asked)
    return make(rngs=rngs, **asked) if "rngs" in parameters else make(rngs, **asked)


def _name(path: tuple[Any, ...]) -> str:
    return "/".join(map(str, path))


def weights_of(agent: Agent, kind: Any = ...) -> Weights:
    """Of one kind of variable, or else of all."""
    arrays = nnx.to_flat_state(nnx.state(agent, kind))
    return {_name(path): to_stored(jax.tree.leaves(variable)[0]) for path, variable in arrays}


def scale_names(agent: Agent) -> list[str]:
    """The scales of values and of inputs, which follow from the game and not from gradients."""
    of_inputs = [_name(path) for path, _ in nnx.to_flat_state(nnx.state(agent, InputScale))]
    return of_inputs + [SCALE] * (agent.value_scale is not None)


def trained_names(agent: Agent) -> list[str]:
    return [_name(path) for path, _ in nnx.to_flat_state(nnx.state(agent, nnx.Param))]


def with_weights(agent: Agent, weights: Weights, *, training: bool = False) -> Agent:
    """A copy of `agent`, whose own arrays may be mere shapes."""

    def filled(path: tuple[Any, ...], variable: Any) -> Any:
        return jax.tree.map(lambda old: from_stored(weights[_name(path)], old), variable)

    structure, state = nnx.split(agent)
    copy = nnx.merge(structure, nnx.map_state(filled, state))
    (copy.train if training else copy.eval)()
    return copy


def with_keys_like(agent: Agent, weights: dict[str, Any]) -> dict[str, Any]:
    """Dropout's keys may be those of another generator, which has more or fewer words."""
    wanted = jax.eval_shape(lambda x: weights_of(x, nnx.RngKey), agent)
    shared = wanted.keys() & weights.keys()
    return weights | {name: np.resize(weights[name], wanted[name].shape) for name in shared}


def same_shapes(first: Weights, second: Weights) -> bool:
    return {n: x.shape for n, x in first.items()} == {n: x.shape for n, x in second.items()}
