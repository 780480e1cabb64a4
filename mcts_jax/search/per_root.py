"""Lets each root have numbers of its own: any field of a choice that is declared a `float`.

Before a choice is asked about M lanes, its numbers are spread to [M]. The lanes are on the last
axis of what it reads, so its formulas need no change.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcts_jax._base.pytree import PyTree

T = TypeVar("T")

_NUMBER_TYPES = (float, float | None, "float", "float | None")


def with_checked_numbers(choices: T, roots: int | None, trees_a_root: int, num_actions: int) -> T:
    """Each number as a scalar, or with an entry for each tree. Without `roots`, it is a scalar."""

    def checked(choice: Any, name: str, number: Any) -> Any:
        is_by_action = np.shape(number)[-1] == num_actions and np.shape(number) != (roots,)
        if is_by_action and name in getattr(choice, "_numbers_by_action", ()):
            return number
        return for_each_tree(f"{type(choice).__name__}'s {name}", number, roots, trees_a_root)

    return _map_arrays(checked, choices)


def for_each_tree(name: str, number: Any, roots: int | None, trees_a_root: int = 1) -> Any:
    """A scalar, or [roots · trees_a_root]."""
    if not np.ndim(number):
        return number
    number = jnp.asarray(number) if isinstance(number, list | tuple) else number
    if number.size == 1:
        return number.reshape(())
    if number.squeeze().shape == (roots,):
        return number.squeeze().repeat(trees_a_root)
    allowed = (
        "one number here" if roots is None else f"one number, or one for each of {roots} roots"
    )
    raise ValueError(f"{name} must be {allowed}, not an array of shape {number.shape}")


def for_lanes(choices: T, trees: int, lanes: int) -> T:
    """With a tree's numbers in each of its lanes. Fewer lanes than trees stand for the roots."""

    def spread(choice: Any, name: str, number: Array) -> Array:
        if number.shape != (trees,):
            return number
        return jnp.repeat(number, lanes // trees) if lanes > trees else number[:: trees // lanes]

    return choices if lanes == trees else _map_arrays(spread, choices)


def as_column(number: Any, rows: int) -> Any:
    """For arrays that have their lanes on the first of two axes."""
    return number[:, None] if np.shape(number) == (rows,) else number


def _map_arrays(function: Callable[[Any, str, Any], Any], choice: Any) -> Any:
    """Applies `function` to the numbers that are no scalars, in a choice and in those within it."""
    if not isinstance(choice, PyTree):
        return choice
    changes = {}
    for field in dataclasses.fields(choice):  # type: ignore[arg-type]
        old = getattr(choice, field.name)
        if field.type in _NUMBER_TYPES and np.ndim(old):
            changes[field.name] = function(choice, field.name, old)
        elif (new := _map_arrays(function, old)) is not old:
            changes[field.name] = new
    return choice.replace(**changes) if changes else choice
