"""Our games and networks, as a model for mctx."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import mctx
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._base.pytree import select
from mcts_jax.environment import Environment, States, batched, goals
from mcts_jax.environment.conformance import prepare
from mcts_jax.environment.instance import batch_size
from mcts_jax.search.moves.guides import Guide
from mcts_jax.search.moves.network import Network, as_pytree
from mcts_jax.search.trees.means import bounded


class _Position(NamedTuple):
    states: States
    steps_left: Int[Array, " B"]  # until the horizon; 0 once the game is over


def as_mctx_model(
    env: Environment,
    states: States,
    network: Network,
    *,
    steps_left: int | Int[Array, " B"] | None = None,
) -> dict[str, Any]:
    """Makes one of our games and a network into a model that mctx's policies can search.

    mctx has no masks below the root and no terminal nodes. So illegal actions get no prior, and a
    finished game stays as it is, with reward and value 0.

    Args:
        env: a game that has `observe`.
        states: [B ...] the roots.
        network: a `Model`, or any network.
        steps_left: moves from each root until the horizon ends the game; by default `max_steps`.

    Returns:
        The `params`, `root`, `recurrent_fn` and `invalid_actions` of an mctx policy, by keyword.
    """
    steps_left = jnp.minimum(env.max_steps if steps_left is None else steps_left, env.max_steps)
    steps_left = jnp.broadcast_to(steps_left, batch_size(states)).astype(jnp.int32)
    env = prepare(env, states).env
    states = goals.attempts(env, states, steps=env.max_steps - steps_left)
    legal, logits, value = _evaluate(env, states, steps_left, network)
    embedding = _Position(states, jnp.where(legal.any(-1), steps_left, 0))
    return {
        "params": as_pytree(network),
        "root": mctx.RootFnOutput(prior_logits=logits, value=value, embedding=embedding),
        "recurrent_fn": functools.partial(_step, env),
        "invalid_actions": ~legal,
    }


def _evaluate(
    env: Environment, states: States, steps_left: Int[Array, " B"], network: Network
) -> tuple[Bool[Array, "B A"], Float[Array, "B A"], Float[Array, " B"]]:
    legal = batched.legal_masks(env, states) & (steps_left > 0)[:, None]
    priors, value, _ = Guide(network).predict(env, states, legal)
    limits = jnp.finfo(priors.dtype)
    logits = jnp.where(legal, jnp.log(jnp.maximum(priors, limits.tiny)), limits.min)
    return legal, logits, jnp.where(legal.any(-1), value, 0)


def _step(
    env: Environment, network: Network, key: PRNGKeyArray, action: Int[Array, " B"], at: _Position
) -> tuple[mctx.RecurrentFnOutput, _Position]:
    before = batched.reseed_all(env, at.states, key)
    is_live = at.steps_left > 0
    after, reward, sign = batched.step_all(env, before, action, is_live)
    states = select(is_live, after, at.states)
    legal, logits, value = _evaluate(env, states, at.steps_left - 1, network)
    is_over = ~legal.any(-1)
    output = mctx.RecurrentFnOutput(
        reward=jnp.where(is_live, bounded(reward), 0),
        discount=jnp.where(is_over, 0, sign),
        prior_logits=logits,
        value=value,
    )
    return output, _Position(states, jnp.where(is_over, 0, at.steps_left - 1))
