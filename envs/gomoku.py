"""Gomoku: the first player with five stones in a line wins."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Int8, PRNGKeyArray

from ._stones import random_image

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))


class GomokuState(NamedTuple):
    stones: Int8[Array, "size size"]
    """1 for the player to move, −1 for the other, 0 on an empty point."""
    won: Bool[Array, ""]
    """Whether the last move made a line."""
    player: Int[Array, ""]


@dataclass(frozen=True)
class Gomoku:
    """Free-style Gomoku on a square board. `Gomoku(size=3, line=3)` is tic-tac-toe.

    Observation: three planes, for the mover's stones, the opponent's stones and the empty points.
    Action: `row * size + column` places a stone on an empty point.
    Reward: 1 for the move that makes a row, column or diagonal of `line` or more stones, else 0.
    End: with such a line, or in a draw when the board is full.

    Attributes:
        size: points along a side.
        line: stones in a winning line.
    """

    size: int = 9
    line: int = 5

    def __post_init__(self) -> None:
        if not 1 <= self.line <= self.size:
            raise ValueError(f"line must be from 1 to the size, {self.size}, not {self.line}")

    @property
    def num_actions(self) -> int:
        return self.size**2

    @property
    def max_steps(self) -> int:
        return self.size**2

    def init(self, key: PRNGKeyArray) -> GomokuState:
        return GomokuState(
            stones=jnp.zeros((self.size, self.size), jnp.int8),
            won=jnp.zeros((), jnp.bool_),
            player=jnp.zeros((), jnp.int32),
        )

    def legal_actions(self, state: GomokuState) -> Bool[Array, " A"]:
        return (state.stones == 0).ravel() & ~state.won

    def step(
        self, state: GomokuState, action: Int[Array, ""]
    ) -> tuple[GomokuState, Float[Array, ""]]:
        action = jnp.asarray(action, jnp.int32)
        points = jnp.arange(self.num_actions, dtype=jnp.int32).reshape(self.size, self.size)
        stones = jnp.where(points == action, 1, state.stones)
        won = _has_line(stones > 0, self.line)
        return GomokuState(-stones, won, 1 - state.player), won.astype(jnp.float32)

    @property
    def num_players(self) -> int:
        return 2

    def player(self, state: GomokuState) -> Int[Array, ""]:
        return state.player

    def random_symmetry(
        self, state: GomokuState, key: PRNGKeyArray
    ) -> tuple[GomokuState, Int[Array, " A"]]:
        source = random_image(self.size, key)
        return state._replace(stones=state.stones.ravel()[source]), source.ravel()

    def observe(self, state: GomokuState) -> Float[Array, "size size 3"]:
        planes = [state.stones > 0, state.stones < 0, state.stones == 0]
        return jnp.stack(planes, axis=-1).astype(jnp.float32)

    def draw(self, axes: Any, state: GomokuState, **marks: Any) -> Any:
        from ._stones import draw_stones  # Matplotlib is slow to import

        return draw_stones(axes, state.stones, state.player, self.legal_actions(state), **marks)


def _has_line(stones: Bool[Array, "size size"], length: int) -> Bool[Array, ""]:
    found = []
    for down, right in _DIRECTIONS:
        # Each round keeps the runs that another run follows, and so makes them a stone longer.
        runs = stones
        for _ in range(length - 1):
            runs = _cropped(runs, -down, -right) & _cropped(runs, down, right)
        found.append(runs.any())
    return jnp.stack(found).any()


def _cropped(points: Bool[Array, "_ _"], down: int, right: int) -> Bool[Array, "_ _"]:
    """The points that are one step in this direction from another point."""
    span = {-1: slice(None, -1), 0: slice(None), 1: slice(1, None)}
    return points[span[down], span[right]]
