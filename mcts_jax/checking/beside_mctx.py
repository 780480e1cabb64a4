"""The drop-in policies beside mctx's, on one model: their actions and their times."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import mctx
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcts_jax.adapters import mctx_policies
from mcts_jax.checking.paths import Verdict
from mcts_jax.checking.timing import Timed, timed

POLICIES = ("gumbel_muzero_policy", "muzero_policy")
ACTIONS, SIMULATIONS, _UNITS = 64, 64, 128
_LEAST_AGREEMENT = 0.75  # the two break ties and add up in different orders


def compared(policy: str, roots: int) -> Verdict:
    ours, theirs = (_timed(getattr(library, policy), roots) for library in (mctx_policies, mctx))
    agreement = np.mean(ours.result == theirs.result)
    evidence = (
        f"{theirs.seconds / ours.seconds:.1f}× as fast as mctx "
        f"({1e3 * ours.seconds:,.1f} / {1e3 * theirs.seconds:,.1f} ms, compiled in "
        f"{ours.compile_seconds:.0f} / {theirs.compile_seconds:.0f} s); "
        f"{agreement:.0%} of the actions agree"
    )
    return Verdict(agreement >= _LEAST_AGREEMENT, evidence)


def _timed(policy: Callable[..., mctx.PolicyOutput], roots: int) -> Timed:
    weights_key, roots_key, key = jax.random.split(jax.random.key(0), 3)
    weights = jax.random.normal(weights_key, (_UNITS + ACTIONS, _UNITS)) / _UNITS**0.5
    arguments = (weights, jax.random.normal(roots_key, (roots, _UNITS)), key)
    return timed(functools.partial(_search, policy), *arguments)


def _search(
    policy: Callable[..., mctx.PolicyOutput],
    weights: Float[Array, "U+A U"],
    hidden: Float[Array, "B U"],
    key: PRNGKeyArray,
) -> Int[Array, " B"]:
    root = mctx.RootFnOutput(embedding=hidden, **_predictions(hidden))
    return policy(weights, key, root, _step, SIMULATIONS).action


def _step(
    weights: Float[Array, "U+A U"], _: Any, action: Int[Array, " B"], hidden: Float[Array, "B U"]
) -> tuple[mctx.RecurrentFnOutput, Float[Array, "B U"]]:
    """One dense layer, so that most of the time is the search's own."""
    inputs = jnp.concatenate([hidden, ACTIONS**0.5 * jax.nn.one_hot(action, ACTIONS)], axis=1)
    hidden = jnp.tanh(inputs @ weights)
    edge = {"reward": hidden[:, -2], "discount": jnp.full(action.shape, 0.99)}
    return mctx.RecurrentFnOutput(**edge, **_predictions(hidden)), hidden


def _predictions(hidden: Float[Array, "B U"]) -> dict[str, Array]:
    return {"prior_logits": hidden[:, :ACTIONS], "value": hidden[:, -1]}
