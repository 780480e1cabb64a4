"""Reads any observation as a board of cells, as a row for each action, or as a vector."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_DIRECTIONS = 4  # so few actions beside a grid, as in 2048, are not its rows


class Layout(NamedTuple):
    """An observation is a set of *places*, each with its features, and further overall features."""

    axes: int  # that number the places: 2 for cells, 1 for rows, and 0 for a vector's one place
    is_local: tuple[bool, ...]  # for each array of the observation, whether it describes places

    @classmethod
    def of(cls, observation: Any, num_actions: int) -> Self:
        """`observation` has the shapes and types of one."""
        arrays = jax.tree.leaves(observation)
        if boards := [x.shape[:2] for x in arrays if _is_board(x, num_actions)]:
            return cls(2, tuple(x.shape[:2] == boards[0] for x in arrays))
        by_action = tuple(x.shape[:1] == (num_actions,) for x in arrays)
        numbers = sum(x.size for x, is_local in zip(arrays, by_action, strict=True) if is_local)
        if numbers > num_actions and (len(arrays) == 1 or numbers > 2 * num_actions):
            return cls(1, by_action)
        return cls(0, (True,) * len(arrays))

    def split(self, observations: Any) -> tuple[Float[Array, "M *places F"], Float[Array, "M G"]]:
        """The features of the places, and the overall ones."""
        local, overall = list[Array](), list[Array]()
        for array, is_local in zip(jax.tree.leaves(observations), self.is_local, strict=True):
            kept = 1 + self.axes * is_local
            array = array.reshape(*array.shape[:kept], math.prod(array.shape[kept:]))
            (local if is_local else overall).append(array.astype(jnp.float32))
        nothing = jnp.zeros((len(local[0]), 0), jnp.float32)
        return jnp.concatenate(local, -1), jnp.concatenate([nothing, *overall], -1)


def _is_board(array: Any, num_actions: int) -> bool:
    if array.ndim != 2:
        return array.ndim > 2
    has_cell_actions = array.size == num_actions
    is_table = array.shape[0] == num_actions > _DIRECTIONS
    return has_cell_actions or not (is_table or jnp.issubdtype(array.dtype, jnp.floating))
