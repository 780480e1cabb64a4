"""mctx's policies, on our engine. Keys are split as mctx splits them, so both draw alike."""

import inspect
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import mctx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcts_jax._base.meshes import on_any_mesh
from mcts_jax.adapters.mctx_chance import AmongActions, PUCTOrChance, StochasticSimulator
from mcts_jax.adapters.mctx_conversions import as_normalization
from mcts_jax.adapters.mctx_simulator import LearnedSimulator, Limits
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.choices.gumbel import Gumbel
from mcts_jax.search.choices.parallel import HalvingRounds, UnobservedCounts
from mcts_jax.search.choices.selection import PUCT
from mcts_jax.search.engine import loop
from mcts_jax.search.result import conclude
from mcts_jax.search.trees.edges import root_edges_by_action

_OUR_DEFAULTS = {"leaves": 1, "max_nodes": None, "previous": None, "whole_rounds": False}


@on_any_mesh("root")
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
        recurrent_fn: a function from (params, key, action [B], embedding) to a `RecurrentFnOutput`
            and the next embedding.
        num_simulations: how many simulations each root gets.
        invalid_actions: [B A] 1 where an action is invalid at the root.
        max_depth: a descent stops here. It may be traced.
        loop_fn: runs the loop over simulations, such as Haiku's `fori_loop`.
        qtransform: one of mctx's, or a `Normalization`. Any other function runs at mctx's speed.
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
    if (normalization := as_normalization(qtransform)) is None:
        return _by_mctx(mctx.muzero_policy, locals())
    action_key, noise_key, search_key = jax.random.split(rng_key, 3)
    root = _with_noise(root, noise_key, dirichlet_alpha, dirichlet_fraction, invalid_actions)
    algorithm = Algorithm(
        selection=PUCT(c=pb_c_init, c_base=pb_c_base),
        normalization=normalization,
        parallelism=UnobservedCounts(leaves=leaves),
    )
    model = LearnedSimulator(params, recurrent_fn, root, invalid_actions)
    limits = Limits(num_simulations, max_depth, loop_fn, max_nodes, previous)
    search = model.search(algorithm, search_key, root.prior_logits, limits)
    weights = _visit_shares(search, root.prior_logits.shape[1]).astype(model.dtype)
    return model.output(search, _draw(action_key, weights, temperature), weights, None)


@on_any_mesh("root")
def stochastic_muzero_policy(
    params: Any,
    rng_key: PRNGKeyArray,
    root: mctx.RootFnOutput,
    decision_recurrent_fn: Callable[..., Any],
    chance_recurrent_fn: Callable[..., Any],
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
) -> mctx.PolicyOutput:
    """As `mctx.stochastic_muzero_policy`, with one more keyword: `leaves`.

    Args:
        params: passed to both functions.
        rng_key: one key for the whole batch.
        root: `prior_logits` [B A], `value` [B] and `embedding` [B ...] of the B roots.
        decision_recurrent_fn: a function from (params, key, action [B], embedding) to a
            `DecisionRecurrentFnOutput` and the afterstate's embedding.
        chance_recurrent_fn: a function from (params, key, outcome [B], afterstate's embedding) to a
            `ChanceRecurrentFnOutput` and the next embedding.
        num_simulations: how many simulations each root gets.
        invalid_actions: [B A] 1 where an action is invalid at the root.
        max_depth: a descent stops here. It may be traced. Chance nodes count.
        loop_fn: runs the loop over simulations, such as Haiku's `fori_loop`.
        qtransform: one of mctx's, or a `Normalization`. Any other function runs at mctx's speed.
        dirichlet_fraction: the share of noise in the root's priors.
        dirichlet_alpha: the concentration of that noise.
        pb_c_init: c₁ of PUCT.
        pb_c_base: c₂ of PUCT.
        temperature: the action is drawn in proportion to visits ** (1 / temperature).
        leaves: simulations a step on each tree. Both functions then get that many rows a root.

    Returns:
        `action` [B], `action_weights` [B A] and the `search_tree`.
    """
    if (normalization := as_normalization(qtransform)) is None:
        return _by_mctx(mctx.stochastic_muzero_policy, locals())
    action_key, noise_key, search_key = jax.random.split(rng_key, 3)
    root = _with_noise(root, noise_key, dirichlet_alpha, dirichlet_fraction, invalid_actions)
    num_actions = root.prior_logits.shape[1]
    algorithm = Algorithm(
        selection=PUCTOrChance(c=pb_c_init, c_base=pb_c_base, num_actions=num_actions),
        normalization=AmongActions(inner=normalization, num_actions=num_actions),
        parallelism=UnobservedCounts(leaves=leaves),
    )
    model = StochasticSimulator.of(
        params, action_key, root, decision_recurrent_fn, chance_recurrent_fn, invalid_actions
    )
    limits = Limits(num_simulations, max_depth, loop_fn)
    search = model.search(algorithm, search_key, model.root.prior_logits, limits)
    weights = _visit_shares(search, num_actions).astype(model.dtype)
    output = model.output(search, _draw(action_key, weights, temperature), weights, None)
    return output.replace(search_tree=model.without_outcomes(output.search_tree))


@on_any_mesh("root")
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
    whole_rounds: bool = False,
) -> mctx.PolicyOutput:
    """As `mctx.gumbel_muzero_policy`, with the keywords of `muzero_policy`, and `whole_rounds`.

    Args:
        params: passed to `recurrent_fn`.
        rng_key: one key for the whole batch.
        root: `prior_logits` [B A], `value` [B] and `embedding` [B ...] of the B roots.
        recurrent_fn: a function from (params, key, action [B], embedding) to a `RecurrentFnOutput`
            and the next embedding.
        num_simulations: how many simulations each root gets.
        invalid_actions: [B A] 1 where an action is invalid at the root.
        max_depth: a descent stops here. It may be traced.
        loop_fn: runs the loop over simulations, such as Haiku's `fori_loop`.
        qtransform: one of mctx's, or a `Normalization`. Any other function runs at mctx's speed.
        max_num_considered_actions: root actions that sequential halving starts with.
        gumbel_scale: the size of the Gumbel noise; 0 for none.
        leaves: simulations a step on each tree. `recurrent_fn` then gets that many rows a root.
        max_nodes: the size of each tree, `num_simulations + 1` by default. Keeping a subtree needs
            more, such as twice that.
        previous: the last search's output. This one starts from the subtree below its `action`,
            or afresh where that is −1.
        whole_rounds: whether the simulations of one round of halving share a call of
            `recurrent_fn`, which then gets several rows a root: at most `leaves`, if that is given.
            See `HalvingRounds`.

    Returns:
        `action` [B], `action_weights` [B A] and the `search_tree`.
    """
    if (normalization := as_normalization(qtransform)) is None:
        return _by_mctx(mctx.gumbel_muzero_policy, locals())
    search_key, gumbel_key = jax.random.split(rng_key)
    logits = _masked(root.prior_logits, invalid_actions)
    gumbel = gumbel_scale * jax.random.gumbel(gumbel_key, logits.shape, logits.dtype)

    parallelism = UnobservedCounts(leaves=leaves)
    if whole_rounds:
        widest = min(max_num_considered_actions, logits.shape[1])
        parallelism = HalvingRounds(leaves=leaves if leaves > 1 else widest)
    algorithm = Algorithm(
        selection=Gumbel(max_considered=max_num_considered_actions, value_scale=None),
        normalization=normalization,
        parallelism=parallelism,
        ties="first",  # as in mctx, whose only randomness here is the Gumbel draw
    )
    model = LearnedSimulator(
        params, recurrent_fn, root.replace(prior_logits=logits), invalid_actions
    )
    rank = jnp.maximum(gumbel + (logits - logits.max(-1, keepdims=True)), -1e9)
    limits = Limits(num_simulations, max_depth, loop_fn, max_nodes, previous)
    search = model.search(algorithm, search_key, rank, limits)

    q = algorithm.normalization(root_edges_by_action(search.tree, search.context)).T
    weights = jax.nn.softmax(_masked(logits + q, invalid_actions))
    weights = weights.astype(jnp.result_type(logits, root.value))
    action = conclude(search, algorithm).action
    return model.output(search, action, weights, mctx.GumbelMuZeroExtraData(root_gumbel=gumbel))


def _by_mctx(policy: Callable[..., Any], arguments: dict[str, Any]) -> mctx.PolicyOutput:
    """A q-transform of the user's may read any part of an `mctx.Tree`, so it needs mctx's loop."""
    for name, default in _OUR_DEFAULTS.items():
        if not isinstance(given := arguments.get(name, default), type(default)) or given != default:
            raise NotImplementedError(
                f"a q-transform of your own runs in mctx's loop, which has no `{name}`. "
                "Write it as a mcts_jax.Normalization, and pass that"
            )
    return policy(**{name: arguments[name] for name in inspect.signature(policy).parameters})


def _with_noise(
    root: mctx.RootFnOutput,
    key: PRNGKeyArray,
    alpha: float,
    fraction: float,
    invalid_actions: Array | None,
) -> mctx.RootFnOutput:
    batch, num_actions = root.prior_logits.shape
    noise = jax.random.dirichlet(key, jnp.full(num_actions, alpha), (batch,))
    priors = (1 - fraction) * jax.nn.softmax(root.prior_logits) + fraction * noise
    return root.replace(prior_logits=_masked(_log(priors), invalid_actions))


def _visit_shares(search: loop.Search, num_actions: int) -> Float[Array, "B A"]:
    visits = root_edges_by_action(search.tree, search.context).visits[:num_actions].T
    total = visits.sum(-1, keepdims=True)
    return jnp.where(total > 0, visits / jnp.maximum(total, 1), 1 / num_actions)


def _draw(key: PRNGKeyArray, weights: Float[Array, "B A"], temperature: float) -> Int[Array, " B"]:
    odds = _log(weights) - _log(weights).max(-1, keepdims=True)
    return jax.random.categorical(key, odds / jnp.maximum(temperature, jnp.finfo(odds.dtype).tiny))


def _log(probabilities: Float[Array, "B A"]) -> Float[Array, "B A"]:
    return jnp.log(jnp.maximum(probabilities, jnp.finfo(probabilities.dtype).tiny))


def _masked(logits: Float[Array, "B A"], invalid_actions: Array | None) -> Float[Array, "B A"]:
    if invalid_actions is None:
        return logits
    chex.assert_equal_shape([logits, invalid_actions])
    shifted = logits - logits.max(-1, keepdims=True)
    return jnp.where(invalid_actions, jnp.finfo(logits.dtype).min, shifted)
