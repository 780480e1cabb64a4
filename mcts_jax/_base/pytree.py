"""Dataclasses that pass through `jax.jit`, and small operations and loops on batches of them."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int

from mcts_jax._base.compat import mark_varying, varying_axes

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that is compiled into the program. All others are traced."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
class PyTree:
    """Subclasses are frozen, keyword-only dataclasses and JAX pytrees."""

    def __init_subclass__(cls) -> None:
        _register(dataclasses.dataclass(frozen=True, kw_only=True)(cls))

    def replace(self, **changes: Any) -> Self:
        """A copy with other values in some fields.

        Args:
            **changes: the new values, by the names of their fields.

        Returns:
            The copy.
        """
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _register(cls: Any) -> None:
    """Makes a dataclass a pytree.

    `register_dataclass` will not do: JAX takes two such classes with the same fields for one, and
    `jit` then runs the program of one choice for the other when their hashes share a bucket.
    """
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in traced]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [getattr(node, name) for name in traced]
        has_derived_attributes = len(vars(node)) > len(fields)
        return leaves, (has_derived_attributes, *[getattr(node, name) for name in fixed])

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        leaves, constants = flatten(node)
        return list(zip(keys, leaves, strict=True)), constants

    def unflatten(constants: tuple[Any, ...], leaves: Any) -> Any:
        has_derived_attributes, *settings = constants
        values = dict(zip(fixed + traced, (*settings, *leaves), strict=True))
        if has_derived_attributes:  # which only its `__post_init__` can make again
            return cls(**values)
        # JAX rebuilds a pytree with any leaves, such as axes, which range checks would refuse.
        node = object.__new__(cls)
        vars(node).update(values)
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def node_types(structure: Any) -> tuple[type, ...]:
    """The classes in a pytree's structure, whose own equality overlooks those of dataclasses."""
    node = structure.node_data()
    if node is None:
        return ()
    below = [kind for child in structure.children() for kind in node_types(child)]
    return (node[0], *below)


def require_range(name: str, value: Any, low: float, high: float = float("inf")) -> None:
    """Checks a Python number. Traced values cannot be seen, and pass."""
    if isinstance(value, int | float) and not low <= value <= high:
        allowed = f"at least {low}" if high == float("inf") else f"from {low} to {high}"
        raise ValueError(f"{name} must be {allowed}, not {value}")


def signature(arguments: Any) -> Hashable:
    """Equal for arguments that share a compiled program."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple(map(jax.typeof, leaves))


def ceil_div(dividend: Any, divisor: Any) -> Any:
    return (dividend + divisor - 1) // divisor


def select(condition: Bool[Array, " B"], if_true: T, if_false: T) -> T:
    """`jnp.where` along the leading axis of every leaf."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, if_true, if_false)


def take(batch: T, index: Any) -> T:
    """The members of a batch that `index` names."""
    return jax.tree.map(lambda leaf: leaf[index], batch)


def cycled(batch: T, count: int) -> T:
    """The first `count` members of a batch, going round again if it has too few."""
    return jax.tree.map(lambda leaf: leaf[np.arange(count) % len(leaf)], batch)


def joined(batches: list[T]) -> T:
    """Several batches as one, on the host."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)


def repeat(batch: T, times: int) -> T:
    """Each member of a batch, `times` times in a row."""
    return batch if times == 1 else jax.tree.map(lambda leaf: jnp.repeat(leaf, times, 0), batch)


def grouped(batch: T, groups: int) -> T:
    """[groups M/groups ...] from [M ...]. A −1 for the size would fail on an empty leaf."""
    return jax.tree.map(lambda x: x.reshape(groups, len(x) // groups, *x.shape[1:]), batch)


def appended(groups: T, last: T) -> T:
    """[G K+1 ...] from [G K ...] and one more member [G ...] for each group."""
    return jax.tree.map(lambda x, y: jnp.concatenate([x, y[:, None]], axis=1), groups, last)


def ungrouped(batch: T) -> T:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), batch)


def vary_together(values: T, like: Any = None) -> T:
    """Inside `shard_map`, marks every leaf as varying by device if any does, or any of `like`."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return values
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves((values, like))))
    return jax.tree.map(lambda x: mark_varying(x, axes), values)


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], start: T, like: Any = None) -> T:
    """`lax.while_loop`, whose carry may start from constants even inside `shard_map`."""
    start = vary_together(start, like)
    return lax.while_loop(going, lambda carry: vary_together(body(carry), start), start)


def count_loop(count: Any, body: Callable[[Array, T], T], start: T, like: Any = None) -> T:
    """`lax.fori_loop` from 0, likewise."""
    return while_loop(
        lambda carry: carry[0] < count,
        lambda carry: (carry[0] + 1, body(*carry)),
        (jnp.int32(0), start),
        (count, like),
    )[1]


def update_if(condition: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """A loop of one turn or none, which XLA runs in place where `lax.cond` may copy `value`."""
    return count_loop(condition.astype(jnp.int32), lambda _, now: update(now), value)


def any_lane(flags: Bool[Array, "*lanes"] | bool) -> Bool[Array, ""]:
    """A loop's condition, which stays shared under `jax.vmap`.

    A loop whose condition differs along a mapped axis selects over its whole carry at every turn,
    and a search's carry is its tree. Our loops already leave the finished members of a batch alone.
    So they can run until the last member of all mapped batches has finished, with the same results.
    """
    return _across_maps(jnp.any(flags))


def most_of_any_lane(counts: Int[Array, "*lanes"]) -> Int[Array, ""]:
    return _across_maps(jnp.max(counts))


@custom_vmap
def _across_maps(scalar: Array) -> Array:
    return scalar


@_across_maps.def_vmap
def _highest_along_map(size: int, is_mapped: list[bool], scalars: Array) -> tuple[Any, bool]:
    return _across_maps(scalars.max()), False
