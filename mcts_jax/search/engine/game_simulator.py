"""A game and an evaluator, as the loop's simulator."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.instance import unshared, without_instance
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.choices.choice import can_take
from mcts_jax.search.engine import repeats
from mcts_jax.search.engine.descent import update_unexpanded
from mcts_jax.search.engine.simulator import Leaves, Simulator
from mcts_jax.search.per_root import for_lanes
from mcts_jax.search.trees.edges import Context
from mcts_jax.search.trees.path import Path
from mcts_jax.search.trees.storage import by_lane, read
from mcts_jax.search.trees.tree import ROOT, Tree, states_at


@dataclasses.dataclass(frozen=True)
class GameSimulator(Simulator):
    env: Environment
    algorithm: Algorithm
    steps_left: Int[Array, " B"]  # until the game's horizon, from each tree's root
    key: PRNGKeyArray  # for the draws that are no leaf's evaluation

    @property
    def solution_steps(self) -> int | None:
        return self.env.max_steps if environment.has_solutions(self.env) else None

    @property
    def merges_across_depths(self) -> bool:
        return environment.optional(self.env).state_id is not None

    def algorithm_for(self, lanes: int) -> Algorithm:
        return for_lanes(self.algorithm, len(self.steps_left), lanes)

    def positions(self, states: States) -> States:
        return without_instance(self.env, states)

    def keep_outcomes(self, tree: Tree, states: States) -> Tree:
        """The part of a kept tree that `states` are the roots of. Without chance, it is all."""
        return tree

    def evaluate(self, states: States, steps_left: Int[Array, " M"], key: PRNGKeyArray) -> Leaves:
        """`states` as leaves, with no edge leading to them."""
        algorithm = self.algorithm_for(len(steps_left))
        evaluator, backup = algorithm.evaluator, algorithm.backup
        legal = batched.legal_masks(self.env, states) & (steps_left > 0)[:, None]
        shown = states if can_take(evaluator.__call__, "shared_instances") else unshared(states)
        horizon = _declared(evaluator.__call__, steps_left=steps_left)
        evaluation = evaluator(self.env, shown, legal, key, backup, **horizon)
        zeros = jnp.zeros(len(legal), jnp.float32)
        leaves = Leaves(
            states, zeros, zeros, legal, evaluation, evaluator.end_value(self.env, states)
        )
        most = environment.max_legal_actions(self.env)
        is_pruned = leaves.moves is not None and leaves.moves.q.shape[1] < most
        return leaves.narrowed_to(leaves.moves) if is_pruned else leaves

    def steps_left_at(self, path: Path) -> Int[Array, " M"]:
        moves = (path.depth + 1) >> 1 if self.has_chance_nodes else path.depth
        return by_lane(self.steps_left, len(moves)) - moves

    def expand(self, tree: Tree, path: Path, key: PRNGKeyArray) -> Leaves:
        parent, action = read((tree.parent, tree.action), path.leaf)
        before = states_at(tree, jnp.maximum(parent, ROOT))
        states, reward, sign = batched.step_all(self.env, before, action, path.leaf != ROOT)
        leaves = self.evaluate(states, self.steps_left_at(path), key)
        discount = self.algorithm_for(len(sign)).backup.discount * sign
        return leaves._replace(reward=reward, discount=discount)

    def link_transpositions(
        self, tree: Tree, path: Path, states: States, is_new: Bool[Array, " B"]
    ) -> Tree:
        steps_left = self.steps_left_at(path)
        return repeats.link(self.env, tree, path.leaf, states, steps_left, is_new)

    def refine_root(self, tree: Tree, root: Leaves) -> tuple[Tree, Float[Array, "B A"]]:
        refine, priors = self.algorithm.evaluator.refine_root, root.evaluation.priors
        key = _declared(refine, key=self.key)
        return refine(self.env, tree, root.states, priors, self.algorithm.backup, **key)

    def between_rounds(
        self, tree: Tree, path: Path | None, context: Context, started: Int[Array, ""]
    ) -> Tree:
        def on_new_priors(tree: Tree, nodes: Array, where: Array) -> Tree:
            return update_unexpanded(tree, nodes, where, self.algorithm, context)

        done = (context.simulation, jnp.minimum(started, context.num_simulations))
        work = self.algorithm.evaluator.between_rounds
        further = _declared(work, key=jax.random.fold_in(self.key, ~context.seed), path=path)
        return work(self.env, tree, done, on_new_priors, self.algorithm.backup, **further)


def _declared(method: Callable[..., Any], **arguments: Any) -> dict[Any, Any]:
    """Those of the further arguments that an evaluator's method `declares`."""
    asked: Any = arguments.items()
    return {name: value for name, value in asked if can_take(method, name)}
