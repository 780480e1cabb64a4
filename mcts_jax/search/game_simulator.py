"""A game and an evaluator, as the loop's simulator."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._pytree import count_loop, select
from mcts_jax.environment import Environment, States
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.descent import update_unexpanded
from mcts_jax.search.edges import Context
from mcts_jax.search.path import Path
from mcts_jax.search.simulator import Leaves, Simulator
from mcts_jax.search.storage import as_arrays, read
from mcts_jax.search.tree import ROOT, Tree


@dataclasses.dataclass(frozen=True)
class GameSimulator(Simulator):
    env: Environment
    algorithm: Algorithm

    @property
    def solution_steps(self) -> int | None:
        return self.env.max_steps if environment.has_solutions(self.env) else None

    def evaluate(self, states: States, key: PRNGKeyArray) -> Leaves:
        """`states` as leaves, with no edge leading to them."""
        legal = environment.legal_masks(self.env, states)
        evaluation = self.algorithm.evaluator(self.env, states, legal, key, self.algorithm.backup)
        zeros = jnp.zeros(len(legal), jnp.float32)
        leaves = Leaves(states, zeros, zeros, legal, evaluation)
        most = environment.max_legal_actions(self.env)
        is_pruned = leaves.moves is not None and leaves.moves.q.shape[1] < most
        return leaves.narrowed_to(leaves.moves) if is_pruned else leaves

    def expand(self, tree: Tree, path: Path, key: PRNGKeyArray) -> tuple[Path, Leaves]:
        if environment.is_stochastic(self.env):
            return self._replay(tree, path, key)
        parent, action = read((tree.parent, tree.action), path.leaf)
        before = read(tree.states, jnp.maximum(parent, ROOT))
        states, reward, sign = environment.step_all(self.env, before, action, path.leaf != ROOT)
        leaves = self.evaluate(states, key)
        return path, leaves._replace(reward=reward, discount=self.algorithm.backup.discount * sign)

    def _replay(self, tree: Tree, path: Path, key: PRNGKeyArray) -> tuple[Path, Leaves]:
        """Open-loop search: a node is a list of actions, played afresh with a new key each time.

        A path ends early where its next action is not legal on this occasion.
        """
        chance_key, evaluation_key = jax.random.split(key)
        roots = read(tree.states, jnp.zeros_like(path.leaf))

        def play_level(above: Array, carry: tuple) -> tuple:
            states, depth, rewards, discounts = carry
            legal = environment.legal_masks(self.env, states)
            action = jnp.maximum(read(tree.action, path.at_level(above + 1)), 0)
            allowed = jnp.take_along_axis(legal, action[:, None], axis=1)[:, 0]
            going = allowed & (depth == above) & (above < path.depth)
            action = jnp.where(allowed, action, legal.argmax(-1).astype(jnp.int32))
            after, reward, sign = environment.step_all(self.env, states, action, legal.any(-1))
            return (
                select(going, after, states),
                depth + going.astype(jnp.int32),
                rewards.at[above + 1].set(jnp.where(going, reward, 0)),
                discounts.at[above + 1].set(self.algorithm.backup.discount * sign),
            )

        zeros = jnp.zeros(path.nodes.shape, jnp.float32)
        start = (environment.reseed_all(self.env, roots, chance_key), 0 * path.depth, zeros, zeros)
        states, depth, rewards, discounts = count_loop(path.depth.max(), play_level, start)
        leaf = jnp.take_along_axis(path.nodes, depth[None], axis=0)[0]
        leaves = self.evaluate(states, evaluation_key)._replace(sampled=(rewards, discounts))
        return path._replace(depth=depth, leaf=leaf), leaves

    def find_transpositions(self, tree: Tree, states: States) -> Int[Array, " B"]:
        identify = jax.vmap(getattr(self.env, "state_id", lambda state: state))
        same = jnp.arange(tree.capacity, dtype=jnp.int32)[None] < tree.size[:, None]
        stored, sought = jax.vmap(identify)(as_arrays(tree.states)), identify(states)
        for have, want in zip(jax.tree.leaves(stored), jax.tree.leaves(sought), strict=True):
            same &= (have == want[:, None]).reshape(*same.shape, -1).all(-1)
        return same.argmax(1).astype(jnp.int32)

    def between_rounds(self, tree: Tree, context: Context, started: Int[Array, ""]) -> Tree:
        def on_new_priors(tree: Tree, nodes: Array, where: Array) -> Tree:
            return update_unexpanded(tree, nodes, where, self.algorithm, context)

        done = (context.simulation, jnp.minimum(started, context.num_simulations))
        return self.algorithm.evaluator.between_rounds(
            self.env, tree, done, on_new_priors, self.algorithm.backup
        )
