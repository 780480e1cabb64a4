"""The networks that a run's options describe, and their weights by name."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen, nnx
from jaxtyping import Array, Float

from mcts_jax import networks
from mcts_jax._base.arrays import from_stored, to_stored
from mcts_jax._base.frameworks import is_module
from mcts_jax.config.options import TrainingConfig
from mcts_jax.models.interface import Interface, batch_of_one, flat_shape
from mcts_jax.models.linen import LinenNetwork
from mcts_jax.networks.automatic import InputScale, for_rows

MakeNetwork: TypeAlias = Callable[..., Any]
"""Takes an `nnx.Rngs`, and `observation_shape` and `num_actions` if it asks for them by name.

Or it is a Linen module, or the class of one.
"""

SCALE = "value_scale"  # among the weights of an agent that learns it

Weights: TypeAlias = dict[str, Array]
"""Every array of an agent by its path, such as "network/stem/kernel": the form that files store."""
Scalar: TypeAlias = Float[Array, ""]

_GROWTH = 4  # a change of scale upsets what was learnt, so only one this large is made
_OWN_RANGE = (0.05, 2e4)  # a module of the user's that meets such targets is left as it is
_OWN_REACH = 1e3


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
        pairs = zip((self.network, self.small), self.are_own, strict=True)
        main, small = (x if x is None else _with_scale(x, scale, is_own) for x, is_own in pairs)
        return main, small


class ScaledValue(nnx.Module):
    """A network whose values are multiplied by a number."""

    def __init__(self, network: Any, scale: Array) -> None:
        self.network, self.scale = nnx.data(network), nnx.data(scale)

    def __call__(self, observations: Array) -> tuple[Any, ...]:
        logits, value, *others = self.network(observations)
        return logits, self.scale * value.astype(jnp.float32), *others


def _with_scale(network: Any, scale: Array, is_own: bool) -> Any:
    """A built-in network applies the scale itself, since a part of its value may be a reward."""
    if is_own:
        is_needless = not isinstance(scale, jax.core.Tracer) and scale == 1
        return network if is_needless else ScaledValue(network, scale)
    network = nnx.clone(network)
    network.value_scale = nnx.data(scale)
    return network


def stored_weights(network: Any, small: Any) -> tuple[Weights, float]:
    """The weights of what `Agent.scaled` gave, and apart from them the scale that was learnt."""
    scale, plain = 1.0, []
    for each in (network, small):
        if isinstance(each, ScaledValue):
            scale, each = float(each.scale), each.network
        elif _holds_learnt_scale(each):
            scale, each = float(each.value_scale), nnx.clone(each)
            each.value_scale = None
        plain.append(each)
    return weights_of(Agent(*plain)), scale


def _holds_learnt_scale(network: Any) -> bool:
    """A built-in network holds a fixed scale as a Python number, and a learnt one as an array."""
    is_built_in = type(network).__name__ in networks.__all__
    return is_built_in and hasattr(getattr(network, "value_scale", None), "dtype")


def learns_scale(config: TrainingConfig) -> bool:
    return config.learns_value and not config.value_scale


def agent_maker(
    config: TrainingConfig,
    interface: Interface,
    network: MakeNetwork | None = None,
    small_network: MakeNetwork | None = None,
    observation: Any = None,
) -> Callable[[Array], Agent]:
    """A function from a key to new networks: the caller's own, or else those of the options.

    `observation` has the shapes and types of one, in the game's own classes.
    """
    observation = interface.observation if observation is None else observation

    def build(own: MakeNetwork | None, options: TrainingConfig, rngs: nnx.Rngs) -> nnx.Module:
        if own is None:
            return _built_in(options, interface, rngs)
        if isinstance(own, nnx.Module):
            raise TypeError(
                "`network` must make the module, as its class or a function of an `nnx.Rngs` does, "
                f"and this is an instance of {type(own).__name__}"
            )
        is_made = is_module(own, "flax.linen")
        module = own if is_made else _call(own, observation, interface.num_actions, rngs)
        if is_module(module, "flax.linen"):
            return LinenNetwork(module, batch_of_one(observation), rngs)
        if not isinstance(module, nnx.Module):
            raise TypeError(f"training takes an NNX or a Linen module, not {type(module).__name__}")
        return module

    def make(key: Array) -> Agent:
        rngs = nnx.Rngs(key)
        main, small = build(network, config, rngs), None
        if config.has_small_network:
            kind = "residual" if config.network == "thesis" else config.network  # of any size
            sizes = {"channels": config.small_channels, "blocks": config.small_blocks}
            small = build(small_network, config.replace(network=kind, **sizes), rngs)
        are_own = (network is not None, small_network is not None)
        return Agent(main, small, learns_scale(config), are_own)

    return make


def _built_in(config: TrainingConfig, interface: Interface, rngs: nnx.Rngs) -> nnx.Module:
    observation, actions = interface.observation, interface.num_actions
    shape = flat_shape(observation)
    common: dict[str, Any] = {"dtype": "bfloat16" if config.bfloat16 else "float32", "rngs": rngs}
    valued: Any = common | {"value_scale": config.value_scale or 1.0}
    convolutions = valued | {"channels": config.channels, "blocks": config.blocks}
    layers = valued | {"units": config.channels, "layers": config.blocks}
    match config.network:
        case "automatic":
            return networks.AutomaticNetwork(
                observation,
                actions,
                bounded_value=config.bounded_value,
                auxiliary_shape=interface.auxiliary_shape,
                version=config.network_version,
                **convolutions,
            )
        case "residual":
            return networks.ResidualNetwork(shape, actions, **convolutions)
        case "thesis" if config.learns_value:
            return networks.ThesisPolicyValueNetwork(shape, actions, **valued)
        case "thesis":
            return networks.ThesisPolicyNetwork(shape, actions, **common)
        case "dense":
            return networks.DenseNetwork(shape, actions, **layers)
        case "value":
            return networks.ValueOnlyNetwork(shape, **layers)
        case "moves":
            return networks.MoveNetwork(shape, actions, **layers)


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


def resized_like(weights: Weights, fresh: Weights) -> Weights:
    """A network of rows has an array with a row for each, and another game may have more."""
    places = {name for name in weights.keys() & fresh.keys() if name.endswith("/place")}
    return weights | {name: for_rows(weights[name], len(fresh[name])) for name in places}


def same_shapes(first: Weights, second: Weights) -> bool:
    return {n: x.shape for n, x in first.items()} == {n: x.shape for n, x in second.items()}


def next_scale(scale: Scalar, largest_target: Scalar) -> Scalar:
    """`scale` is 0 until a reward has been seen."""
    wanted = largest_target / 2
    return jnp.where(wanted > _GROWTH * scale, wanted, scale)


def next_own_scale(scale: Scalar, largest_target: Scalar, largest_output: Scalar) -> Scalar:
    """For a module of the user's, which may have a scale of its own."""
    is_usual = (_OWN_RANGE[0] <= largest_target) & (largest_target <= _OWN_RANGE[1])
    is_reached = (largest_target / _OWN_REACH < largest_output) & (largest_output < largest_target)
    is_left_alone = (scale == 1) | (scale == 0) & (is_usual | is_reached)
    return jnp.where(is_left_alone, 1, next_scale(scale, largest_target))
