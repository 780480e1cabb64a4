"""The best whole game that a search has seen."""

from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mcts_jax._base.pytree import grouped, select
from mcts_jax.environment import Environment, States, goals
from mcts_jax.environment.replay import replay
from mcts_jax.search.trees.storage import read
from mcts_jax.search.trees.tree import NO_ACTION

T = TypeVar("T")


class Solution(NamedTuple):
    """Moves that play each of B games to its end. T is the game's `max_steps`.

    Attributes:
        actions: [B T] the moves, padded with NO_ACTION.
        length: [B] the number of moves.
        score: [B] their sum of rewards; −∞ if no solution was found.
    """

    actions: Int[Array, "B T"]
    length: Int[Array, " B"]
    score: Float[Array, " B"]

    @classmethod
    def none(cls, batch: int, max_steps: int) -> Self:
        """Stands for no solution.

        Args:
            batch: B.
            max_steps: T.

        Returns:
            No moves, with a score of −∞.
        """
        return cls(
            jnp.full((batch, max_steps), NO_ACTION, jnp.int32),
            jnp.zeros(batch, jnp.int32),
            jnp.full(batch, -jnp.inf, jnp.float32),
        )

    @property
    def found(self) -> Bool[Array, " B"]:
        """[B] whether there is a solution."""
        return self.score > -jnp.inf

    def then(self, rest: Self) -> Self:
        """Joins two parts of each game.

        Args:
            rest: the moves that follow these.

        Returns:
            All the moves, and the sum of the scores.
        """
        max_steps = self.actions.shape[1]
        step = jnp.arange(max_steps, dtype=jnp.int32)[None]
        length = self.length + rest.length
        later = jnp.take_along_axis(rest.actions, step - self.length[:, None], axis=1, mode="clip")
        actions = jnp.where(step < self.length[:, None], self.actions, later)
        actions = jnp.where(step < length[:, None], actions, NO_ACTION)
        return type(self)(actions, length, self.score + rest.score)

    def or_better(self, other: Self) -> Self:
        """Compares game by game.

        Args:
            other: solutions of the same B games.

        Returns:
            `other` where it scores more, and otherwise this.
        """
        return select(other.score > self.score, other, self)


def none_on_host(batch: int, max_steps: int) -> Solution:
    actions, lengths = np.full((batch, max_steps), NO_ACTION, np.int32), np.zeros(batch, np.int32)
    return Solution._make((actions, lengths, np.full(batch, -np.inf, np.float32)))


def better_on_host(first: Solution, second: Solution) -> Solution:
    """`Solution.or_better` in NumPy, which compiles nothing while a clock runs."""
    is_better = second.score > first.score
    return jax.tree.map(lambda x, y: np.where(is_better, y.T, x.T).T, first, second)


def verified(
    env: Environment, states: States, given: Solution, steps_left: Int[Array, "*B"] | int
) -> Solution:
    """With their true scores. Moves that are no whole game of their state become no solution."""
    games = replay(env, states, given.actions, jnp.where(given.found, given.length, 0), steps_left)
    played = Solution(games.actions, games.length, games.score)
    return select(given.found & games.is_over, played, Solution.none(*given.actions.shape))


def only_successes(env: Environment, states: States, games: Solution) -> Solution:
    """A failure becomes no solution."""
    is_success = goals.are_successes(env, states, games.length, games.score)
    return select(is_success, games, Solution.none(*games.actions.shape))


def after_moves(games: Solution, count: Int[Array, " B"]) -> Solution:
    """The games without their first moves. The scores stay as they are."""
    step = jnp.arange(games.actions.shape[1], dtype=jnp.int32)[None] + count[:, None]
    actions = jnp.take_along_axis(games.actions, step, axis=1, mode="fill", fill_value=NO_ACTION)
    return Solution(actions, games.length - count, games.score)


def best_of_each(batch: T, scores: Float[Array, " M"], group_size: int) -> T:
    """The member of highest score among each `group_size` neighbours."""
    if group_size == 1:
        return batch
    best = scores.reshape(-1, group_size).argmax(1).astype(jnp.int32)
    return read(grouped(batch, len(best)), best)
