"""The smallest search that improves a policy: try a few of its moves, and play the best."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt

from mcts_jax import environment, play
from mcts_jax._base import noise
from mcts_jax._base.argmax import argmax
from mcts_jax._base.hashing import state_hash
from mcts_jax._base.pytree import grouped, select
from mcts_jax.environment import Environment, States, batched, goals
from mcts_jax.environment.instance import repeat_states
from mcts_jax.search.moves.guides import apply_where
from mcts_jax.search.moves.network import Network, legal_priors
from mcts_jax.search.trees.means import bounded
from mcts_jax.solvers.expert import Act, Decision, Expert

_PRIOR_POWER = 0.8  # below 1, so that a policy stays sharp only while its moves keep winning
_SHARPNESS = 2.0  # logits for a typical advantage
_MOST_LOGITS = 4.0
_RECENT = 16  # positions
_TINY = 1e-30


class _Judged(NamedTuple):
    """What the network has said of some positions."""

    logits: Float[Array, "*positions A"]
    value: Float[Array, "*positions"]
    is_known: Bool[Array, "*positions"]


class _Memory(NamedTuple):
    present: _Judged  # [B ...]
    recent: UInt[Array, "B H"]  # hashes of the last positions, in a game with a goal


class _Tried(NamedTuple):
    action: Int[Array, "B K"]
    is_move: Bool[Array, "B K"]  # false where a position has fewer than K
    q: Float[Array, "B K"]
    after: _Judged  # [B K ...]


@dataclasses.dataclass(frozen=True)
class PolicyImprovement(Expert):
    """Draws moves from the policy without replacement, and plays that of highest reward plus value.

    What the network said of the position that is reached serves the next move, so a move costs one
    call for each candidate. Its policy target is the prior, tilted by the candidates' advantages.
    On the way to a goal it does not go back to a recent position, or it would go round in circles.
    """

    network: Network
    candidates: int
    leftover_cost: float

    def init(self, env: Environment, games: play.Games) -> _Memory:
        zeros = jnp.zeros((len(games.finished), env.num_actions), jnp.float32)
        avoids_circles = environment.optional(env).is_goal and environment.has_solutions(env)
        recent = jnp.zeros((len(zeros), _RECENT if avoids_circles else 0), jnp.uint32)
        return _Memory(_Judged(zeros, zeros[:, 0], jnp.zeros_like(games.finished)), recent)

    def reset(self, carry: _Memory, where: Array) -> _Memory:
        present = carry.present._replace(is_known=carry.present.is_known & ~where)
        return _Memory(present, carry.recent * ~where[:, None])

    def act(
        self, env: Environment, memory: _Memory, games: play.Games, key: PRNGKeyArray, work: Array
    ) -> Act:
        """If a game's position is new to the network, this call judges that, and moves nothing."""
        carry, recent = memory
        legal = batched.legal_masks(env, games.states) & ~games.finished[:, None]
        priors = legal_priors(env, games.states, carry.logits, legal)
        log_priors = jnp.where(legal, jnp.log(jnp.maximum(priors, _TINY)), -jnp.inf)
        draw_key, dice_key = jax.random.split(key)
        count = min(self.candidates, env.num_actions)
        gumbel = noise.gumbel(noise.seed_from(draw_key), log_priors.shape)
        drawn, actions = jax.lax.top_k(log_priors + gumbel, count)
        is_move = (drawn > -jnp.inf).ravel()

        # The candidates share their dice, so that luck does not tell them apart.
        before = repeat_states(env, batched.reseed_all(env, games.states, dice_key), count)
        after, reward, sign = batched.step_all(env, before, actions.ravel(), is_move)
        is_last = jnp.repeat(play.steps_left(env, games) <= 1, count)
        is_over = batched.are_over(env, after) | is_last

        # One call serves both purposes, so that the network is compiled once.
        is_new = ~carry.is_known & ~games.finished
        is_ready = ~is_new.any()
        is_first = (is_new[:, None] & (jnp.arange(count) == 0)[None]).ravel()
        shown = select(is_ready[None], (after, is_move & ~is_over), (before, is_first))
        judged = self._judged(env, *shown)
        q = reward + jnp.where(is_over, self.end_value(env, after), sign * judged.value)
        tried = grouped(_Tried(actions.ravel(), is_move, bounded(q), judged), len(actions))

        is_sound = tried.is_move & (tried.q > goals.failure_bound(env))
        is_open = tried.is_move
        if recent.size:
            here, there = (
                state_hash(batched.identities(env, x)).address for x in (games.states, after)
            )
            recent = jnp.column_stack([here, recent[:, :-1]])
            is_back = (grouped(there, len(here))[..., None] == recent[:, None]).any(2)
            is_onward = is_sound & ~(is_back & grouped(reward <= 0, len(here)))
            is_open = jnp.where(is_onward.any(1, keepdims=True), is_onward, is_open)
        best = argmax(jnp.where(is_open, tried.q, -jnp.inf), axis=1)
        action, _, q, reached = jax.tree.map(lambda x: x[jnp.arange(len(x)), best], tried)
        if environment.is_stochastic(env):
            # The real dice will bring another position, and the highest Q is also the luckiest.
            reached, q = reached._replace(is_known=jnp.zeros_like(is_new)), carry.value
        present = select(is_new, jax.tree.map(lambda x: x[:, 0], tried.after), carry)
        policy = _improved(log_priors, tried, is_sound)
        decision = Decision(action, action, policy, policy, q)
        memory = select(is_ready[None], _Memory(reached, recent), _Memory(present, memory.recent))
        return Act(memory, games, decision, is_decided=is_ready, work=jnp.float32(1))

    def _judged(self, env: Environment, states: States, wanted: Bool[Array, " M"]) -> _Judged:
        logits, value = apply_where(self.network, env, states, wanted)
        logits = jnp.zeros((len(value), env.num_actions)) if logits is None else logits
        return _Judged(logits.astype(jnp.float32), value, wanted)

    def end_value(self, env: Environment, states: States) -> Any:
        if not self.leftover_cost:
            return 0.0
        return -self.leftover_cost * batched.leftovers(env, states)


def _improved(
    log_priors: Float[Array, "B A"], tried: _Tried, is_sound: Bool[Array, "B K"]
) -> Float[Array, "B A"]:
    """The tried moves share their prior anew, by advantages relative to those of the whole batch.

    The others keep theirs. So how far a move sinks depends on its worth, and not on how seldom it
    is tried. A move that fails, and so is not sound, sinks as far as any can.
    """
    tried_priors = jnp.take_along_axis(log_priors, tried.action, axis=1)
    weights = jax.nn.softmax(jnp.where(is_sound, tried_priors, -1 / _TINY))
    q = jnp.where(is_sound, tried.q, 0)
    advantage = jnp.where(is_sound, q - (weights * q).sum(1, keepdims=True), 0)

    # A median is not upset by the few moves that throw a game away.
    size = jnp.abs(advantage).sum(1) / jnp.maximum(is_sound.sum(1), 1)
    typical = jnp.nan_to_num(jnp.nanmedian(jnp.where(size > 0, size, jnp.nan)), nan=1.0)
    tilt = jnp.clip(_SHARPNESS * advantage / typical, -_MOST_LOGITS, _MOST_LOGITS)
    tilt = jnp.where(is_sound, tilt, -_MOST_LOGITS)
    shares = jax.nn.softmax(
        jnp.where(tried.is_move, _PRIOR_POWER * tried_priors + tilt, -1 / _TINY)
    )
    mass = jnp.exp(tried_priors).sum(1, keepdims=True)
    return jax.vmap(lambda row, at, x: row.at[at].set(x))(
        jnp.exp(log_priors), tried.action, mass * shares
    )
