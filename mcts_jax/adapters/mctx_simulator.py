"""A learned model in mctx's form, as the loop's simulator."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
import mctx
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._base.pytree import most_of_any_lane, require_range
from mcts_jax.adapters.mctx_conversions import Latent, from_mctx, to_mctx
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.allocation import tree_capacity, with_optional_fields
from mcts_jax.search.engine import loop
from mcts_jax.search.engine.simulator import Leaves, Simulator
from mcts_jax.search.moves.guides import Evaluation
from mcts_jax.search.per_root import for_each_tree, with_checked_numbers
from mcts_jax.search.trees.means import bounded
from mcts_jax.search.trees.path import Path
from mcts_jax.search.trees.storage import as_arrays, read
from mcts_jax.search.trees.subtree import subtree
from mcts_jax.search.trees.tree import ROOT, Tree, blank_tree


class Limits(NamedTuple):
    """The arguments of a policy that say how its loop runs."""

    num_simulations: int
    max_depth: int | Int[Array, ""] | None
    loop_fn: Callable[..., Any]
    max_nodes: int | None = None
    previous: mctx.PolicyOutput | None = None


@dataclasses.dataclass(frozen=True)
class LearnedSimulator(Simulator):
    params: Any
    recurrent_fn: mctx.RecurrentFn
    root: mctx.RootFnOutput
    invalid_actions: Array | None

    has_bounded_rewards: ClassVar = True

    @property
    def dtype(self) -> Any:
        """Of the values that are handed back. A mean of whole numbers is no whole number."""
        return jnp.result_type(self.root.value, float)

    def legal(self, embedding: Any, shape: tuple[int, ...]) -> Bool[Array, "M A"]:
        return jnp.ones(shape, bool)

    def expand(self, tree: Tree, path: Path, key: PRNGKeyArray) -> Leaves:
        parent, action = read((tree.parent, tree.action), path.leaf)
        before = read(tree.positions.embedding, jnp.maximum(parent, ROOT))
        step, after = self.recurrent_fn(self.params, key, jnp.maximum(action, 0), before)
        chex.assert_shape(step.prior_logits, (len(action), tree.num_actions))
        chex.assert_shape([step.reward, step.discount, step.value], action.shape)
        leaves = self._leaves(after, step.prior_logits, step.value)
        reward = bounded(step.reward.astype(jnp.float32))
        return leaves._replace(reward=reward, discount=step.discount)

    def search(
        self,
        algorithm: Algorithm,
        key: PRNGKeyArray,
        root_rank: Float[Array, "B A"],
        limits: Limits,
    ) -> loop.Search:
        num_simulations, max_depth, loop_fn, max_nodes, previous = limits
        require_range("max_depth", max_depth, 0)
        batch, num_actions = self.root.prior_logits.shape
        chex.assert_shape(self.root.value, (batch,))
        algorithm = with_checked_numbers(algorithm, batch, 1, num_actions)
        num_simulations = for_each_tree("num_simulations", num_simulations, batch)
        root = self._leaves(self.root.embedding, self.root.prior_logits, self.root.value)
        if self.invalid_actions is not None:
            legal = jnp.asarray(self.invalid_actions) == 0
            # Where nothing is valid, mctx searches action 0.
            root = root._replace(legal=legal.at[:, 0].set(legal[:, 0] | ~legal.any(-1)))
        if previous is None:
            capacity = tree_capacity(algorithm, num_simulations, max_nodes)
            tree = blank_tree(
                root.states, capacity=capacity, num_actions=num_actions, max_children=num_actions
            )
        else:
            tree = _kept_tree(previous, num_simulations, max_nodes)
        deepest = tree.capacity - 1
        depth = min(max(max_depth, 1), deepest) if isinstance(max_depth, int) else deepest
        search = loop.start(
            self,
            algorithm,
            with_optional_fields(tree, algorithm),
            root,
            root_rank.astype(jnp.float32),
            key,
            num_simulations=num_simulations,
            max_depth=depth,
            depth_limit=None if max_depth is None else jnp.asarray(max_depth),
            is_kept=previous is not None,
        )
        rounds = loop.rounds_for(algorithm, num_simulations)
        rounds = rounds if isinstance(rounds, int) else most_of_any_lane(rounds)
        own_loop = None if loop_fn is jax.lax.fori_loop else loop_fn
        return loop.run_rounds(self, algorithm, search, rounds, max_depth=depth, loop_fn=own_loop)

    def output(
        self, search: loop.Search, action: Array, weights: Float[Array, "B A"], extra_data: Any
    ) -> mctx.PolicyOutput:
        invalid = self.invalid_actions
        tree = to_mctx(
            as_arrays(search.tree),
            dtype=self.dtype,
            invalid_actions=jnp.zeros_like(self.root.prior_logits) if invalid is None else invalid,
            extra_data=extra_data,
        )
        return mctx.PolicyOutput(action=action, action_weights=weights, search_tree=tree)

    def _leaves(self, embedding: Any, logits: Float[Array, "M A"], value: Array) -> Leaves:
        priors = jax.nn.softmax(logits.astype(jnp.float32))
        evaluation = Evaluation(priors, value.astype(jnp.float32))
        zeros, legal = jnp.zeros_like(evaluation.value), self.legal(embedding, logits.shape)
        return Leaves(Latent(embedding, logits), zeros, zeros, legal, evaluation)


def _kept_tree(previous: mctx.PolicyOutput, num_simulations: int, max_nodes: int | None) -> Tree:
    capacity = previous.search_tree.parents.shape[1]
    if max_nodes not in (None, capacity):
        raise ValueError(f"max_nodes is {max_nodes}, but the previous tree has {capacity} nodes")
    if isinstance(num_simulations, int) and capacity <= num_simulations + 1:
        raise ValueError(
            f"a tree of {capacity} nodes has no room to keep a subtree and run {num_simulations} "
            f"simulations: give the first search max_nodes={2 * num_simulations + 1} or more"
        )
    return subtree(from_mctx(previous.search_tree), previous.action, room=num_simulations)
