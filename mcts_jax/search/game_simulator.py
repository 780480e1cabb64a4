"""A game and an evaluator, as the loop's simulator."""

import dataclasses
import inspect
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax.environment import Environment, States
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.descent import update_unexpanded
from mcts_jax.search.edges import Context
from mcts_jax.search.hashing import state_hash
from mcts_jax.search.path import Path
from mcts_jax.search.simulator import Leaves, Simulator
from mcts_jax.search.storage import by_lane, read, write
from mcts_jax.search.tree import ROOT, Tree

STATE_ID = "state_id"  # in `Tree.statistics`, if there are transpositions


@dataclasses.dataclass(frozen=True)
class GameSimulator(Simulator):
    env: Environment
    algorithm: Algorithm
    steps_left: Int[Array, " B"]  # until the game's horizon, from each tree's root

    gpu_levels: ClassVar = 4  # a game's trees are deep, and its moves dwarf a few idle levels

    @property
    def solution_steps(self) -> int | None:
        return self.env.max_steps if environment.has_solutions(self.env) else None

    def evaluate(self, states: States, steps_left: Int[Array, " M"], key: PRNGKeyArray) -> Leaves:
        """`states` as leaves, with no edge leading to them."""
        evaluator = self.algorithm.evaluator
        legal = environment.legal_masks(self.env, states) & (steps_left > 0)[:, None]
        asks = "steps_left" in inspect.signature(evaluator.__call__).parameters
        horizon = {"steps_left": steps_left} if asks else {}
        evaluation = evaluator(self.env, states, legal, key, self.algorithm.backup, **horizon)
        zeros = jnp.zeros(len(legal), jnp.float32)
        leaves = Leaves(states, zeros, zeros, legal, evaluation)
        most = environment.max_legal_actions(self.env)
        is_pruned = leaves.moves is not None and leaves.moves.q.shape[1] < most
        return leaves.narrowed_to(leaves.moves) if is_pruned else leaves

    def steps_left_at(self, path: Path) -> Int[Array, " M"]:
        moves = (path.depth + 1) >> 1 if self.has_chance_nodes else path.depth
        return by_lane(self.steps_left, len(moves)) - moves

    def expand(self, tree: Tree, path: Path, key: PRNGKeyArray) -> Leaves:
        parent, action = read((tree.parent, tree.action), path.leaf)
        before = read(tree.states, jnp.maximum(parent, ROOT))
        states, reward, sign = environment.step_all(self.env, before, action, path.leaf != ROOT)
        leaves = self.evaluate(states, self.steps_left_at(path), key)
        return leaves._replace(reward=reward, discount=self.algorithm.backup.discount * sign)

    def link_transpositions(
        self, tree: Tree, path: Path, states: States, is_new: Bool[Array, " B"]
    ) -> Tree:
        # What a state is worth depends on the moves left, unless its game says otherwise.
        left = self.steps_left_at(path)
        sought = environment.identities(self.env, states)
        own_id = state_hash((sought, left > 0 if hasattr(self.env, "state_id") else left)) | 1
        ids = write(tree.statistics[STATE_ID], path.leaf, own_id, is_new)
        first = (ids == own_id[:, None]).argmax(1).astype(jnp.int32)
        found = environment.identities(self.env, read(tree.states, first))
        is_same = is_new
        for have, want in zip(jax.tree.leaves(found), jax.tree.leaves(sought), strict=True):
            is_same &= (have == want).reshape(len(first), -1).all(1)
        return tree.replace(
            canonical=write(tree.canonical, path.leaf, first, is_same),
            statistics=tree.statistics | {STATE_ID: ids},
        )

    def between_rounds(self, tree: Tree, context: Context, started: Int[Array, ""]) -> Tree:
        def on_new_priors(tree: Tree, nodes: Array, where: Array) -> Tree:
            return update_unexpanded(tree, nodes, where, self.algorithm, context)

        done = (context.simulation, jnp.minimum(started, context.num_simulations))
        return self.algorithm.evaluator.between_rounds(
            self.env, tree, done, on_new_priors, self.algorithm.backup
        )
