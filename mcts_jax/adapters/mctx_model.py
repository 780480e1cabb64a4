"""Our games and networks, as a model for mctx."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import mctx
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._base.pytree import select
from mcts_jax.environment import Environment, States, batched
from mcts_jax.search.moves.guides import Guide
from mcts_jax.search.moves.network import Network, as_pytree


class _Position(NamedTuple):
    states: States
    is_over: Bool[Array, " B"]


def as_mctx_model(env: Environment, states: States, network: Network) -> dict[str, Any]:
    """Makes one of our games and a network into a model that mctx's policies can search.

    mctx has no masks below the root and no terminal nodes. So illegal actions get no prior, and a
    finished game stays as it is, with reward and value 0.

    Args:
        env: a game that has `observe`.
        states: [B ...] the roots.
        network: a `Model`, or any network.

    Returns:
        The `params`, `root`, `recurrent_fn` and `invalid_actions` of an mctx policy, by keyword.
    """
    legal, logits, value = _evaluate(env, states, network)
    embedding = _Position(states, ~legal.any(-1))
    return {
        "params": as_pytree(network),
        "root": mctx.RootFnOutput(prior_logits=logits, value=value, embedding=embedding),
        "recurrent_fn": functools.partial(_step, env),
        "invalid_actions": ~legal,
    }


def _evaluate(
    env: Environment, states: States, network: Network
) -> tuple[Bool[Array, "B A"], Float[Array, "B A"], Float[Array, " B"]]:
    legal = batched.legal_masks(env, states)
    priors, value, _ = Guide(network).predict(env, states, legal)
    limits = jnp.finfo(priors.dtype)
    logits = jnp.where(legal, jnp.log(jnp.maximum(priors, limits.tiny)), limits.min)
    return legal, logits, jnp.where(legal.any(-1), value, 0)


def _step(
    env: Environment, network: Network, key: PRNGKeyArray, action: Int[Array, " B"], at: _Position
) -> tuple[mctx.RecurrentFnOutput, _Position]:
    before = batched.reseed_all(env, at.states, key)
    after, reward, sign = batched.step_all(env, before, action, ~at.is_over)
    states = select(at.is_over, at.states, after)
    legal, logits, value = _evaluate(env, states, network)
    is_over = ~legal.any(-1)
    output = mctx.RecurrentFnOutput(
        reward=jnp.where(at.is_over, 0, reward),
        discount=jnp.where(is_over, 0, sign),
        prior_logits=logits,
        value=value,
    )
    return output, _Position(states, is_over)
