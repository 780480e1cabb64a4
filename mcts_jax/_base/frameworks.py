"""Takes the networks of Flax NNX, Linen and Equinox as they come. It imports none of them."""

import inspect
import sys
from typing import Any

import jax
import numpy as np

from mcts_jax._base.pytree import PyTree, node_types, static

_IS_TRAINING = ("train", "training", "is_training")
_IS_EVALUATING = ("deterministic", "use_running_average")


def is_module(value: Any, library: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(library), "Module", ()))


def _holds(network: Any, library: str) -> bool:
    parts = jax.tree.leaves(network, is_leaf=lambda x: is_module(x, library))
    return any(is_module(x, library) for x in parts)


def as_argument(network: Any) -> Any:
    """A callable, as a pytree of nothing but numbers, so that `jit` traces its weights."""
    if is_module(network, "flax.linen"):
        if network.scope is None:
            raise TypeError(
                f"the Linen module {type(network).__name__} has no weights: "
                "pass `module.bind(variables)`"
            )
        module, variables = network.unbind()
        return jax.tree_util.Partial(LinenCall(module), variables)
    if jax.tree_util.all_leaves([network]):
        return jax.tree_util.Partial(network)
    if _holds(network, "equinox"):
        return Partitioned.of(sys.modules["equinox"].nn.inference_mode(network))
    is_mixed = any(callable(x) or isinstance(x, str) for x in jax.tree.leaves(network))
    return Partitioned.of(network) if is_mixed else network


def for_inference(network: Any) -> Any:
    """With copies of its NNX modules, whose Dropout is off and whose BatchNorm only reads."""

    def evaluating(part: Any) -> Any:
        if is_module(part, "flax.nnx"):
            (part := sys.modules["flax.nnx"].clone(part)).eval()
        return part

    if isinstance(network, Partitioned):
        network = network.whole()
    if not _holds(network, "flax.nnx"):
        return network
    return jax.tree.map(evaluating, network, is_leaf=lambda x: is_module(x, "flax.nnx"))


def linen_mode(module: Any, *, training: bool) -> dict[str, bool]:
    """Linen has no mode, but a custom: an argument of `__call__` with one of a few names."""
    asked = inspect.signature(type(module).__call__).parameters
    modes = dict.fromkeys(_IS_TRAINING, training) | dict.fromkeys(_IS_EVALUATING, not training)
    return {name: mode for name, mode in modes.items() if name in asked}


class LinenCall:
    """Equal for equal modules, so that new weights compile nothing."""

    def __init__(self, module: Any) -> None:
        self.module = module

    def __call__(self, variables: Any, observations: Any) -> Any:
        return self.module.apply(variables, observations, **linen_mode(self.module, training=False))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LinenCall) and self.module == other.module

    def __hash__(self) -> int:
        return hash(type(self.module))  # its fields may be lists


class Partitioned(PyTree):
    """A pytree whose arrays are traced, and whose other leaves are compiled in."""

    arrays: list[Any]
    others: tuple[Any, ...] = static()
    structure: Any = static()
    classes: tuple[type, ...] = static()  # so that each has its own program

    @classmethod
    def of(cls, network: Any) -> Any:
        leaves, structure = jax.tree.flatten(network)
        is_array = [isinstance(x, jax.Array | np.ndarray | np.generic) for x in leaves]
        return cls(
            arrays=[x if yes else None for x, yes in zip(leaves, is_array, strict=True)],
            others=tuple(None if yes else x for x, yes in zip(leaves, is_array, strict=True)),
            structure=structure,
            classes=node_types(structure),
        )

    def whole(self) -> Any:
        leaves = (y if x is None else x for x, y in zip(self.arrays, self.others, strict=True))
        return jax.tree.unflatten(self.structure, leaves)

    def __call__(self, observations: Any) -> Any:
        return for_inference(self)(observations)
