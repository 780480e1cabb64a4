"""mctx's two policies, on our engine. Keys are split as mctx splits them, so both draw alike."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import mctx
from jaxtyping import Array, Float, PRNGKeyArray

from mcts_jax.adapters.mctx_qtransforms import as_normalization
from mcts_jax.adapters.mctx_tree import Latent, from_mctx, to_mctx
from mcts_jax.search import loop
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.edges import root_edges_by_action
from mcts_jax.search.evaluation import Evaluation
from mcts_jax.search.gumbel import Gumbel
from mcts_jax.search.parallel import UnobservedCounts
from mcts_jax.search.path import Path
from mcts_jax.search.result import conclude
from mcts_jax.search.run import tree_capacity, with_optional_fields
from mcts_jax.search.selection import PUCT
from mcts_jax.search.simulator import Leaves, Simulator
from mcts_jax.search.storage import as_arrays, read
from mcts_jax.search.subtree import subtree
from mcts_jax.search.tree import ROOT, Tree, empty_tree


class _GumbelExtraData(NamedTuple):
    root_gumbel: Float[Array, "B A"]


def muzero_policy(
    params: Any,
    rng_key: PRNGKeyArray,
    root: mctx.RootFnOutput,
    recurrent_fn: mctx.RecurrentFn,
    num_simulations: int,
    invalid_actions: Array | None = None,
    max_depth: int | None = None,
    loop_fn: Callable[..., Any] = jax.lax.fori_loop,
    *,
    qtransform: Callable[..., Any] = mctx.qtransform_by_parent_and_siblings,
    dirichlet_fraction: float = 0.25,
    dirichlet_alpha: float = 0.3,
    pb_c_init: float = 1.25,
    pb_c_base: float = 19652,
    temperature: float = 1.0,
    leaves: int = 1,
    max_nodes: int | None = None,
    previous: mctx.PolicyOutput | None = None,
) -> mctx.PolicyOutput:
    """As `mctx.muzero_policy`, with three more keywords: `leaves`, `max_nodes` and `previous`.

    Args:
        params: passed to `recurrent_fn`.
        rng_key: one key for the whole batch.
        root: `prior_logits` [B A], `value` [B] and `embedding` [B ...] of the B roots.
        recurrent_fn: from (params, key, action [B], embedding) to a `RecurrentFnOutput` and the
            next embedding.
        num_simulations: for each root.
        invalid_actions: [B A] 1 where an action is invalid at the root.
        max_depth: a descent stops here.
        loop_fn: runs the loop over simulations, such as Haiku's `fori_loop`.
        qtransform: one of mctx's q-transforms, or a `Normalization`.
        dirichlet_fraction: the share of noise in the root's priors.
        dirichlet_alpha: the concentration of that noise.
        pb_c_init: c₁ of PUCT.
        pb_c_base: c₂ of PUCT.
        temperature: the action is drawn in proportion to visits ** (1 / temperature).
        leaves: simulations a step on each tree. `recurrent_fn` then gets that many rows a root.
        max_nodes: the size of each tree, `num_simulations + 1` by default. Keeping a subtree needs
            more, such as twice that.
        previous: the last search's output. This one starts from the subtree below its `action`,
            or afresh where that is −1.

    Returns:
        `action` [B], `action_weights` [B A] and the `search_tree`.
    """
    action_key, noise_key, search_key = jax.random.split(rng_key, 3)
    batch, num_actions = root.prior_logits.shape
    noise = jax.random.dirichlet(noise_key, jnp.full(num_actions, dirichlet_alpha), (batch,))
    priors = jax.nn.softmax(root.prior_logits)
    priors = (1 - dirichlet_fraction) * priors + dirichlet_fraction * noise
    logits = _masked(_log(priors), invalid_actions)

    algorithm = Algorithm(
        selection=PUCT(c=pb_c_init, c_base=pb_c_base),
        normalization=as_normalization(qtransform),
        parallelism=UnobservedCounts(leaves=leaves),
        max_depth=max_depth,
    )
    model = _LearnedSimulator(
        params, recurrent_fn, root.replace(prior_logits=logits), invalid_actions
    )
    search = model.search(
        algorithm, search_key, logits, num_simulations, loop_fn, max_nodes, previous
    )

    visits = root_edges_by_action(search.tree, search.context).visits.T
    total = visits.sum(-1, keepdims=True)
    weights = jnp.where(total > 0, visits / jnp.maximum(total, 1), 1 / num_actions)
    weights = weights.astype(root.value.dtype)
    odds = _log(weights) - _log(weights).max(-1, keepdims=True)
    odds /= jnp.maximum(temperature, jnp.finfo(odds.dtype).tiny)
    return model.output(search, jax.random.categorical(action_key, odds), weights, None)


def gumbel_muzero_policy(
    params: Any,
    rng_key: PRNGKeyArray,
    root: mctx.RootFnOutput,
    recurrent_fn: mctx.RecurrentFn,
    num_simulations: int,
    invalid_actions: Array | None = None,
    max_depth: int | None = None,
    loop_fn: Callable[..., Any] = jax.lax.fori_loop,
    *,
    qtransform: Callable[..., Any] = mctx.qtransform_completed_by_mix_value,
    max_num_considered_actions: int = 16,
    gumbel_scale: float = 1.0,
    leaves: int = 1,
    max_nodes: int | None = None,
    previous: mctx.PolicyOutput | None = None,
) -> mctx.PolicyOutput:
    """As `mctx.gumbel_muzero_policy`, with the three more keywords of `muzero_policy`.

    Args:
        params: passed to `recurrent_fn`.
        rng_key: one key for the whole batch.
        root: `prior_logits` [B A], `value` [B] and `embedding` [B ...] of the B roots.
        recurrent_fn: from (params, key, action [B], embedding) to a `RecurrentFnOutput` and the
            next embedding.
        num_simulations: for each root.
        invalid_actions: [B A] 1 where an action is invalid at the root.
        max_depth: a descent stops here.
        loop_fn: runs the loop over simulations, such as Haiku's `fori_loop`.
        qtransform: one of mctx's q-transforms, or a `Normalization`.
        max_num_considered_actions: root actions that sequential halving starts with.
        gumbel_scale: of the Gumbel noise; 0 for none.
        leaves: simulations a step on each tree. `recurrent_fn` then gets that many rows a root.
        max_nodes: the size of each tree, `num_simulations + 1` by default. Keeping a subtree needs
            more, such as twice that.
        previous: the last search's output. This one starts from the subtree below its `action`,
            or afresh where that is −1.

    Returns:
        `action` [B], `action_weights` [B A] and the `search_tree`.
    """
    search_key, gumbel_key = jax.random.split(rng_key)
    logits = _masked(root.prior_logits, invalid_actions)
    gumbel = gumbel_scale * jax.random.gumbel(gumbel_key, logits.shape, logits.dtype)

    algorithm = Algorithm(
        selection=Gumbel(max_considered=max_num_considered_actions, value_scale=None),
        normalization=as_normalization(qtransform),
        parallelism=UnobservedCounts(leaves=leaves),
        max_depth=max_depth,
    )
    model = _LearnedSimulator(
        params, recurrent_fn, root.replace(prior_logits=logits), invalid_actions
    )
    rank = jnp.maximum(gumbel + (logits - logits.max(-1, keepdims=True)), -1e9)
    search = model.search(
        algorithm, search_key, rank, num_simulations, loop_fn, max_nodes, previous
    )

    q = algorithm.normalization(root_edges_by_action(search.tree, search.context)).T
    weights = jax.nn.softmax(_masked(logits + q, invalid_actions))
    weights = weights.astype(jnp.result_type(logits, root.value))
    action = conclude(search, algorithm).action
    return model.output(search, action, weights, _GumbelExtraData(gumbel))


def _log(probabilities: Float[Array, "B A"]) -> Float[Array, "B A"]:
    return jnp.log(jnp.maximum(probabilities, jnp.finfo(probabilities.dtype).tiny))


def _masked(logits: Float[Array, "B A"], invalid_actions: Array | None) -> Float[Array, "B A"]:
    if invalid_actions is None:
        return logits
    chex.assert_equal_shape([logits, invalid_actions])
    shifted = logits - logits.max(-1, keepdims=True)
    return jnp.where(invalid_actions, jnp.finfo(logits.dtype).min, shifted)


@dataclasses.dataclass(frozen=True)
class _LearnedSimulator(Simulator):
    params: Any
    recurrent_fn: mctx.RecurrentFn
    root: mctx.RootFnOutput
    invalid_actions: Array | None

    def expand(self, tree: Tree, path: Path, key: PRNGKeyArray) -> tuple[Path, Leaves]:
        parent, action = read((tree.parent, tree.action), path.leaf)
        before = read(tree.states.embedding, jnp.maximum(parent, ROOT))
        step, after = self.recurrent_fn(self.params, key, jnp.maximum(action, 0), before)
        chex.assert_shape(step.prior_logits, (len(action), tree.num_actions))
        chex.assert_shape([step.reward, step.discount, step.value], action.shape)
        leaves = _leaves(after, step.prior_logits, step.value)
        return path, leaves._replace(reward=step.reward, discount=step.discount)

    def search(
        self,
        algorithm: Algorithm,
        key: PRNGKeyArray,
        root_rank: Float[Array, "B A"],
        num_simulations: int,
        loop_fn: Callable[..., Any],
        max_nodes: int | None,
        previous: mctx.PolicyOutput | None,
    ) -> loop.Search:
        batch, num_actions = self.root.prior_logits.shape
        chex.assert_shape(self.root.value, (batch,))
        root = _leaves(self.root.embedding, self.root.prior_logits, self.root.value)
        if self.invalid_actions is not None:
            legal = jnp.asarray(self.invalid_actions) == 0
            # Where nothing is valid, mctx searches action 0.
            root = root._replace(legal=legal.at[:, 0].set(legal[:, 0] | ~legal.any(-1)))
        if previous is None:
            capacity = tree_capacity(algorithm, num_simulations, max_nodes)
            tree = empty_tree(
                root.states, capacity=capacity, num_actions=num_actions, max_children=num_actions
            )
        else:
            tree = _kept_tree(previous, num_simulations, max_nodes)
        return loop.search(
            self,
            algorithm,
            with_optional_fields(tree, algorithm),
            root,
            root_rank.astype(jnp.float32),
            key,
            num_simulations=num_simulations,
            max_depth=min(algorithm.max_depth or tree.capacity, tree.capacity - 1),
            is_kept=previous is not None,
            loop_fn=None if loop_fn is jax.lax.fori_loop else loop_fn,
        )

    def output(
        self, search: loop.Search, action: Array, weights: Float[Array, "B A"], extra_data: Any
    ) -> mctx.PolicyOutput:
        invalid = self.invalid_actions
        tree = to_mctx(
            as_arrays(search.tree),
            dtype=self.root.value.dtype,
            invalid_actions=jnp.zeros_like(self.root.prior_logits) if invalid is None else invalid,
            extra_data=extra_data,
        )
        return mctx.PolicyOutput(action=action, action_weights=weights, search_tree=tree)


def _leaves(embedding: Any, logits: Float[Array, "M A"], value: Float[Array, " M"]) -> Leaves:
    evaluation = Evaluation(jax.nn.softmax(logits.astype(jnp.float32)), value.astype(jnp.float32))
    zeros, everything = jnp.zeros_like(evaluation.value), jnp.ones(logits.shape, bool)
    return Leaves(Latent(embedding, logits), zeros, zeros, everything, evaluation)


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
