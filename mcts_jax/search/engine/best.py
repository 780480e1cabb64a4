"""Remembers the best simulation of a search, which is its solution."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax._base.pytree import select
from mcts_jax.search.moves.rollout import Playout
from mcts_jax.search.moves.solution import Solution, best_of_each
from mcts_jax.search.trees.path import Path
from mcts_jax.search.trees.storage import read
from mcts_jax.search.trees.tree import Tree


def played_out(playout: Playout | None, is_terminal: Bool[Array, " M"]) -> Solution:
    """The rest of the game from each leaf, where that is known."""
    if playout is None:
        nothing = Solution.none(len(is_terminal), 1)
        return nothing._replace(score=jnp.where(is_terminal, 0, nothing.score))
    score = jnp.where(playout.finished, playout.rewards.sum(1), -jnp.inf)
    return Solution(playout.actions.astype(jnp.int32), playout.length.astype(jnp.int32), score)


class BestSimulation(NamedTuple):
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
