"""What the loop searches, and what it finds at the ends of its paths."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax.environment import States
from mcts_jax.search.moves.guides import Evaluation
from mcts_jax.search.moves.look_ahead import best_q, by_action
from mcts_jax.search.moves.successors import Successors
from mcts_jax.search.trees.edges import Context
from mcts_jax.search.trees.means import bounded
from mcts_jax.search.trees.path import Path
from mcts_jax.search.trees.tree import Tree


class Leaves(NamedTuple):
    """What was found at the ends of the paths."""

    states: States
    reward: Float[Array, " M"]
    discount: Float[Array, " M"]
    legal: Bool[Array, "M A"]
    evaluation: Evaluation
    end_value: Float[Array, " M"] | None = None  # where the game is over; by default 0

    @property
    def value(self) -> Float[Array, " M"]:
        end_value = 0 if self.end_value is None else self.end_value
        value = jnp.where(self.legal.any(-1), self.evaluation.value, end_value)
        return bounded(value.astype(jnp.float32))

    @property
    def moves(self) -> Any:
        """The `Successors` that are searched, if the evaluator looked ahead."""
        return getattr(self.evaluation, "moves", None)

    def narrowed_to(self, moves: Successors) -> Self:
        """With no other moves than these. A value that was the highest Q stays so."""
        evaluation: Any = self.evaluation
        legal = self.legal & by_action(moves, moves.action >= 0, self.legal.shape[1])
        priors = jnp.where(legal, evaluation.priors, 0)
        priors /= jnp.maximum(priors.sum(1, keepdims=True), jnp.finfo(jnp.float32).tiny)
        value = jnp.where(evaluation.value == best_q(self.moves), best_q(moves), evaluation.value)
        narrowed = evaluation._replace(priors=priors, value=value, moves=moves)
        return self._replace(legal=legal, evaluation=narrowed)


class Simulator:
    """What the loop searches: a game with an evaluator, or a learned model."""

    has_chance_nodes: ClassVar[bool] = False
    # Bounding each reward once is quicker than bounding Q at every visit. A game's rewards must
    # stay as they are, since they add up to its solution's score.
    has_bounded_rewards: ClassVar[bool | None] = None

    @property
    def solution_steps(self) -> int | None:
        """The length of the longest solution, or None if there are none to remember."""
        return None

    @property
    def merges_across_depths(self) -> bool:
        """Whether transpositions may join positions that lie at different depths."""
        return False

    def positions(self, states: States) -> States:
        """What a node keeps of its state."""
        return states

    def set_off(self, tree: Tree, path: Path) -> Path:
        """Adds what lanes carry with them to a path that is at the roots."""
        return path

    def draw_outcomes(
        self,
        tree: Tree,
        path: Path,
        lanes: Int[Array, "B W"],
        arrived: Bool[Array, " B*W"],
        context: Context,
    ) -> tuple[Tree, Path, Bool[Array, " B*W"]]:
        """Takes the lanes that have `arrived` at a chance node past it. It says which go on."""
        raise NotImplementedError

    def expand(self, tree: Tree, path: Path, key: PRNGKeyArray) -> Leaves:
        """Plays each path's last action and evaluates the result."""
        raise NotImplementedError

    def link_transpositions(
        self, tree: Tree, path: Path, states: States, is_new: Bool[Array, " B"]
    ) -> Tree:
        """Points each new leaf to the first node that holds its state."""
        raise NotImplementedError

    def between_rounds(
        self, tree: Tree, path: Path | None, context: Context, started: Int[Array, ""]
    ) -> Tree:
        """Any further work on the tree, once `started` simulations are done.

        `path` is that of the round, unless it had several.
        """
        return tree
