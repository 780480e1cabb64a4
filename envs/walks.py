"""Two toy games on a chain, from Vodopivec's "Monte Carlo Tree Search Strategies"."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray


class WalkState(NamedTuple):
    position: Int[Array, ""]
    steps: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class _Walk:
    size: int = 5
    max_steps: int = 10_000

    def __post_init__(self) -> None:
        if self.size < 3 or self.size % 2 == 0:
            raise ValueError(f"a walk's size must be odd and at least 3, not {self.size}")
        if self.max_steps < 1:
            raise ValueError(f"max_steps must be at least 1, not {self.max_steps}")

    @property
    def num_actions(self) -> int:
        return 2

    def init(self, key: PRNGKeyArray) -> WalkState:
        return WalkState(position=jnp.int32(self.size // 2), steps=jnp.int32(0))

    def legal_actions(self, state: WalkState) -> Bool[Array, " 2"]:
        inside = (state.position > 0) & (state.position < self.size - 1)
        return jnp.full(2, inside & (state.steps < self.max_steps))

    def observe(self, state: WalkState) -> Float[Array, " size"]:
        return jax.nn.one_hot(state.position, self.size, dtype=jnp.float32)

    def state_id(self, state: WalkState) -> Int[Array, ""]:
        return state.position

    def _move(self, state: WalkState, action: Int[Array, ""]) -> tuple[WalkState, Float[Array, ""]]:
        """The next state, and 1 if it is the right end."""
        position = state.position + 2 * jnp.asarray(action, jnp.int32) - 1
        return WalkState(position, state.steps + 1), (position == self.size - 1).astype(jnp.float32)


@dataclasses.dataclass(frozen=True)
class RandomWalk(_Walk):
    """Start in the middle of a chain of states, and reach the right end.

    Action: 0 for left, 1 for right.
    Reward: 1 on entering the right end. Under random play, state i is worth i / (size − 1).
    End: either end of the chain, or `max_steps` moves.
    Observation: the position, one-hot.

    Attributes:
        size: states in the chain, both ends included. It is odd.
        max_steps: moves after which a game stops.
    """

    def step(self, state: WalkState, action: Int[Array, ""]) -> tuple[WalkState, Float[Array, ""]]:
        return self._move(state, action)


@dataclasses.dataclass(frozen=True)
class ShortestWalk(_Walk):
    """As `RandomWalk`, but each move costs 1 unless it enters the right end.

    The best return is −(size − 3) / 2.

    Attributes:
        size: states in the chain, both ends included. It is odd.
        max_steps: moves after which a game stops.
    """

    def step(self, state: WalkState, action: Int[Array, ""]) -> tuple[WalkState, Float[Array, ""]]:
        state, arrived = self._move(state, action)
        return state, arrived - 1
