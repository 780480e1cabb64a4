"""The best whole game that a search has seen."""

from typing import NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax._pytree import grouped, select
from mcts_jax.search.path import Path
from mcts_jax.search.rollout import Playout
from mcts_jax.search.storage import read
from mcts_jax.search.tree import NO_ACTION, Tree

T = TypeVar("T")


class Solution(NamedTuple):
    """Moves that play each of B games to its end. T is the game's `max_steps`.

    Attributes:
        actions: [B T] padded with NO_ACTION.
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


def best_of_each(batch: T, scores: Float[Array, " M"], group_size: int) -> T:
    """The member of highest score among each `group_size` neighbours."""
    if group_size == 1:
        return batch
    best = scores.reshape(-1, group_size).argmax(1).astype(jnp.int32)
    return read(grouped(batch, len(best)), best)


def played_out(playout: Playout | None, is_terminal: Bool[Array, " M"]) -> Solution:
    """The rest of the game from each leaf, where that is known."""
    if playout is None:
        nothing = Solution.none(len(is_terminal), 1)
        return nothing._replace(score=jnp.where(is_terminal, 0, nothing.score))
    score = jnp.where(playout.finished, playout.rewards.sum(1), -jnp.inf)
    return Solution(playout.actions.astype(jnp.int32), playout.length.astype(jnp.int32), score)


class Record(NamedTuple):
    """The best simulation so far, in two parts that are cheap to keep and are joined once."""

    nodes: Int[Array, "B D"]  # its path, below the root
    depth: Int[Array, " B"]
    rest: Solution  # from its leaf, but with the score of the whole

    @classmethod
    def at_root(cls, rest: Solution, max_depth: int) -> Self:
        batch = len(rest.score)
        return cls(jnp.zeros((batch, max_depth), jnp.int32), jnp.zeros(batch, jnp.int32), rest)

    def challenge(
        self, path: Path, path_score: Float[Array, " M"], rest: Solution, max_steps: int
    ) -> Self:
        nodes, score = path.nodes[1:], path_score + rest.score
        # Transpositions can join a path to a playout that counted its steps from elsewhere.
        valid = path.running & (path.depth + rest.length <= max_steps)
        candidates = type(self)(
            nodes.T, path.depth, rest._replace(score=jnp.where(valid, score, -jnp.inf))
        )
        candidates = best_of_each(candidates, candidates.rest.score, len(score) // len(self.depth))
        return select(candidates.rest.score > self.rest.score, candidates, self)

    def solution(self, tree: Tree, max_steps: int) -> Solution:
        actions = read(tree.action, self.nodes.T).T
        actions = jnp.pad(actions, ((0, 0), (0, max_steps - actions.shape[1])))
        return Solution(actions, self.depth, jnp.zeros_like(self.rest.score)).then(self.rest)
