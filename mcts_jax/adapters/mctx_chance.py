"""Stochastic MuZero: decision nodes and chance nodes take turns.

As in mctx, the C outcomes of a chance node are further actions, numbered after the A real ones.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import mctx
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from mctx._src.base import StochasticRecurrentState  # in its trees, though not exported

from mcts_jax._base.argmax import argmax, label_of_highest, only_among
from mcts_jax._base.pytree import select, static
from mcts_jax.adapters.mctx_simulator import LearnedSimulator
from mcts_jax.search.choices.normalization import Normalization
from mcts_jax.search.choices.selection import PUCT
from mcts_jax.search.trees.edges import Edges


class PUCTOrChance(PUCT):
    """At a chance node, the outcome of highest probability / (1 + visits); of equals the lowest."""

    num_actions: int = static()

    def score(self, edges: Edges, q: Float[Array, "S M"]) -> Float[Array, "S M"]:
        assert edges.action is not None
        action = jnp.where(edges.available, edges.action, 0)
        lag = only_among(edges.available, edges.prior / (edges.visits + 1))
        is_due = action == label_of_highest(lag, action, edges.num_actions, edges.reduce)
        return jnp.where(action >= self.num_actions, is_due, super().score(edges, q))

    def rank_untried(self, priors: Array, root_rank: Array, is_root: Array, noise: Array) -> Array:
        first = argmax(priors, -1)[:, None]
        is_first = jnp.arange(priors.shape[1])[None] == first
        return jnp.where(first >= self.num_actions, is_first, priors)


class AmongActions(Normalization):
    """Hides from `inner` that outcomes are actions too."""

    inner: Normalization
    num_actions: int = static()

    @property
    def tracks(self) -> Any:  # type: ignore[override]
        return self.inner.tracks

    def __call__(self, edges: Edges) -> Float[Array, "S M"]:
        return self.inner(edges.replace(num_actions=self.num_actions))


@dataclasses.dataclass(frozen=True)
class StochasticSimulator(LearnedSimulator):
    num_actions: int

    @classmethod
    def of(
        cls,
        params: Any,
        key: PRNGKeyArray,
        root: mctx.RootFnOutput,
        decide: Any,
        draw: Any,
        invalid_actions: Array | None,
    ) -> "StochasticSimulator":
        batch, num_actions = root.prior_logits.shape
        # As in mctx, the root's unused afterstate is that of action 0.
        decision, afterstate = decide(params, key, jnp.zeros(batch, jnp.int32), root.embedding)
        outcomes = decision.chance_logits.shape[1]
        embedding = StochasticRecurrentState(
            state_embedding=root.embedding,
            afterstate_embedding=afterstate,
            is_decision_node=jnp.ones(batch, bool),
        )
        logits = _padded(root.prior_logits, 0, outcomes)
        invalid = jnp.zeros_like(root.prior_logits) if invalid_actions is None else invalid_actions
        return cls(
            params,
            functools.partial(_step, decide, draw, num_actions, outcomes),
            root.replace(prior_logits=logits, embedding=embedding),
            jnp.pad(invalid, ((0, 0), (0, outcomes)), constant_values=1),
            num_actions,
        )

    def legal(self, embedding: Any, shape: tuple[int, ...]) -> Bool[Array, "M A+C"]:
        return (jnp.arange(shape[1])[None] < self.num_actions) == embedding.is_decision_node[
            :, None
        ]

    def without_outcomes(self, tree: mctx.Tree) -> mctx.Tree:
        by_action = (x for x in tree if x.startswith("children_") or x == "root_invalid_actions")
        return tree.replace(**{name: tree[name][..., : self.num_actions] for name in by_action})


def _padded(logits: Float[Array, "M K"], before: int, after: int) -> Float[Array, "M A+C"]:
    logits = logits.astype(jnp.result_type(logits, float))
    return jnp.pad(logits, ((0, 0), (before, after)), constant_values=-jnp.inf)


def _step(
    decide: Any,
    draw: Any,
    num_actions: int,
    outcomes: int,
    params: Any,
    key: PRNGKeyArray,
    action: Int[Array, " M"],
    before: Any,
) -> tuple[mctx.RecurrentFnOutput, Any]:
    """Calls both functions on every lane, as mctx does, and keeps what its node is due."""
    decision, afterstate = decide(params, key, action, before.state_embedding)
    chance, state = draw(params, key, action - num_actions, before.afterstate_embedding)
    value = decision.afterstate_value
    decided = (jnp.zeros_like(value), jnp.ones_like(value), value)
    reward, discount, value, logits = select(
        before.is_decision_node,
        (*decided, _padded(decision.chance_logits, num_actions, 0)),
        (chance.reward, chance.discount, chance.value, _padded(chance.action_logits, 0, outcomes)),
    )
    step = mctx.RecurrentFnOutput(
        reward=reward, discount=discount, prior_logits=logits, value=value
    )
    return step, StochasticRecurrentState(
        state_embedding=state,
        afterstate_embedding=afterstate,
        is_decision_node=~before.is_decision_node,
    )
