"""Reads any observation as cells, rows or a vector, by the shapes of its arrays."""

import itertools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

FEW_ACTIONS = 4  # that belong to no place, such as a pass or the directions of 2048


class Features(NamedTuple):
    local: Float[Array, "M *places F"]
    overall: Float[Array, "M G"]
    paired: Float[Array, "M N1 N2 H"] | None  # if an action pairs two rows


class Layout(NamedTuple):
    """An observation is a set of *places*, each with its features, and further overall features.

    Arrays are given by their numbers among the observation's leaves.
    """

    axes: int  # that number the places: 2 for cells, 1 for rows, and 0 for a vector's one place
    local: tuple[int, ...]  # the arrays that describe places
    partners: tuple[int, ...] = ()  # those of the rows that an action pairs with them
    paired: tuple[int, ...] = ()  # those that describe the pairs

    @classmethod
    def of(cls, observation: Any, num_actions: int, version: int = 2) -> Self:
        """`observation` has the shapes and types of one."""
        arrays = jax.tree.leaves(observation)
        if version == 1:
            return cls(*_first_reading(arrays, num_actions))
        grids = [x for x in arrays if _is_grid(x, num_actions)]
        others = [x for x in arrays if not _is_grid(x, num_actions)]
        sets = sorted({x.shape[0] for x in others if x.ndim}, reverse=True)
        sets = [size for size in sets if _has_features(others, size)]

        def along(axes: tuple[int, ...], among: list[Any]) -> tuple[int, ...]:
            """The largest comes first, since a board's first planes have a meaning of their own."""
            found = [
                number
                for number, x in enumerate(arrays)
                if x.shape[: len(axes)] == axes and any(x is each for each in among)
            ]
            return tuple(sorted(found, key=lambda number: -arrays[number].size))

        for first, second in itertools.product(sets, sets):
            is_no_board = all(x.shape == (first, second) and first != second for x in grids)
            if first * second == num_actions and is_no_board and num_actions not in sets:
                local, partners = along((first,), others), along((second,), others)
                return cls(1, local, partners, along((first, second), grids))
        if grids:
            # Masks, pieces and lists of coordinates are narrower than the board that they concern.
            board = max((x.shape[:2] for x in grids), key=lambda shape: (min(shape), shape))
            return cls(2, along(board, arrays))
        if rows := [size for size in sets if _has_own_actions(size, num_actions)]:
            return cls(1, along((rows[0],), arrays))
        return cls(0, tuple(range(len(arrays))))

    def split(self, observations: Any) -> Features:
        """Where an action pairs two sets, the places are the rows of both."""
        arrays = [x.astype(jnp.float32) for x in jax.tree.leaves(observations)]

        def joined(numbers: Any, *axes: int) -> Array:
            nothing = jnp.zeros((len(arrays[0]), *axes, 0), jnp.float32)
            shapes = [(*nothing.shape[:-1], math.prod(x.shape[1 + len(axes) :])) for x in arrays]
            return jnp.concatenate([nothing, *(arrays[x].reshape(shapes[x]) for x in numbers)], -1)

        local = joined(self.local, *arrays[self.local[0]].shape[1 : 1 + self.axes])
        overall = joined(self._others(len(arrays)))
        if not self.partners:
            return Features(local, overall, None)
        partners = joined(self.partners, arrays[self.partners[0]].shape[1])
        paired = joined(self.paired, local.shape[1], partners.shape[1])
        if self.partners != self.local:
            local = _both_sets(local, partners, paired)
        return Features(local, overall, paired)

    def describe(self, observation: Any) -> str:
        paths, arrays = zip(*jax.tree.leaves_with_path(observation), strict=True)

        def named(numbers: Any) -> str:
            names = (jax.tree_util.keystr(paths[x], simple=True, separator=".") for x in numbers)
            text = ", ".join(name for name in names if name and not name.isdigit())
            return f" ({text})" if text else ""

        places = "×".join(map(str, arrays[self.local[0]].shape[: self.axes]))
        if not self.axes:
            return f"a vector of {sum(x.size for x in arrays):,} numbers"
        text = f"{places} {'cells' if self.axes == 2 else 'rows'}{named(self.local + self.paired)}"
        if self.partners:
            text += (
                f", each paired with {arrays[self.partners[0]].shape[0]} rows{named(self.partners)}"
            )
        if others := self._others(len(arrays)):
            count = sum(arrays[x].size for x in others)
            text += f", and {count:,} further number{'s' * (count != 1)}{named(others)}"
        return text

    def _others(self, count: int) -> list[int]:
        return [x for x in range(count) if x not in self.local + self.partners + self.paired]


def _is_grid(array: Any, num_actions: int) -> bool:
    """With two axes, it needs a cell for each action, or whole numbers that are not a table."""
    if array.ndim != 2:
        return array.ndim > 2
    rows, columns = array.shape
    is_narrow = rows > 2 * columns and _has_own_actions(rows, num_actions)
    is_table = columns <= 2 or is_narrow or rows == num_actions > FEW_ACTIONS
    return array.size == num_actions or not (is_table or jnp.issubdtype(array.dtype, jnp.floating))


def _has_own_actions(rows: int, num_actions: int) -> bool:
    if rows <= FEW_ACTIONS:
        return rows == num_actions
    return 0 <= num_actions - rows <= FEW_ACTIONS or num_actions % rows == 0


def _has_features(arrays: list[Any], rows: int) -> bool:
    """A vector, or a vector and a mask, are not yet rows."""
    own = [x for x in arrays if x.shape[:1] == (rows,)]
    has_table = any(x.size > rows for x in own)
    return has_table or len(own) > 2


def _both_sets(
    first: Float[Array, "M N1 F1"], second: Float[Array, "M N2 F2"], paired: Array
) -> Float[Array, "M N1+N2 F"]:
    """Each set has columns of its own, with a row's rank in it and the means of the row's pairs."""

    def completed(rows: Array, means: Array) -> Array:
        rank = jnp.broadcast_to(jnp.linspace(1, 2, rows.shape[1])[:, None], (*rows.shape[:2], 1))
        return jnp.concatenate([rows, means, rank], -1)

    blocks = completed(first, paired.mean(2)), completed(second, paired.mean(1))
    return jax.vmap(jax.scipy.linalg.block_diag)(*blocks)


def _first_reading(arrays: list[Any], num_actions: int) -> tuple[int, tuple[int, ...]]:
    """That of the networks which files of formats 2 and 3 hold."""

    def is_board(array: Any) -> bool:
        if array.ndim != 2 or array.size == num_actions:
            return array.ndim >= 2
        is_table = array.shape[0] == num_actions > FEW_ACTIONS
        return not (is_table or jnp.issubdtype(array.dtype, jnp.floating))

    if boards := [x.shape[:2] for x in arrays if is_board(x)]:
        return 2, tuple(n for n, x in enumerate(arrays) if x.shape[:2] == boards[0])
    rows = tuple(n for n, x in enumerate(arrays) if x.shape[:1] == (num_actions,))
    numbers = sum(arrays[n].size for n in rows)
    if numbers > num_actions and (len(arrays) == 1 or numbers > 2 * num_actions):
        return 1, rows
    return 0, tuple(range(len(arrays)))
