"""Tries moves of the positions in a beam, and keeps each one's best few."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._platforms import by_platform
from mcts_jax._pytree import appended, grouped, repeat, take, ungrouped, while_loop
from mcts_jax.beam.ranking import Ranking
from mcts_jax.beam.selection import Ids, identify
from mcts_jax.environment import Environment, States, max_legal_actions
from mcts_jax.search.hashing import state_hash
from mcts_jax.search.look_ahead import LookAhead, candidates
from mcts_jax.search.rollout import play_out
from mcts_jax.search.successors import ACCELERATOR_LANES, CPU_LANES, list_actions, try_actions
from mcts_jax.search.tree import NO_ACTION

UNLIMITED = 2**31 - 1


class Moves(NamedTuple):
    q: Float[Array, "*moves"]  # all rewards still to come, as estimated; −∞ for no move
    action: Int[Array, "*moves"]
    ids: Ids  # of the position that it leads to
    rest: Int[Array, "*moves R"]  # the rollout's later moves; R is 0 without rollouts


class Positions(NamedTuple):
    states: States  # [P ...]
    steps_left: Int[Array, " P"]  # until the horizon
    value: Float[Array, " P"]  # the return of `rest`; −∞ if there is none
    rest: Int[Array, "P R"]  # the best rollout so far from each


class Expansion(NamedTuple):
    continuing: Moves  # [P K]: those that leave the game open, best first
    ending: Moves  # [P 1]: the best that ends it
    tried: Int[Array, " P"]  # how many moves; 0 for a position that was passed over


def expand(
    env: Environment,
    ranking: Ranking,
    positions: Positions,
    alive: Bool[Array, " P"],
    key: PRNGKeyArray,
    *,
    max_moves: Int[Array, ""] | int = UNLIMITED,
    at_least: int = 0,
) -> Expansion:
    """Takes slots in order until `max_moves` moves are tried, but always the first `at_least`.

    The work grows with the moves tried, not with the number of slots.
    """
    slots = len(alive)
    slot = jnp.arange(slots, dtype=jnp.int32)
    end = jnp.where(alive, slot + 1, 0).max()

    def one_pass(
        size: int, carry: tuple[Array, Array, Expansion]
    ) -> tuple[Array, Array, Expansion]:
        first, spent, found = carry
        some = first + slot[:size]
        parents = take(positions, jnp.minimum(some, slots - 1))
        actions, rollouts = _propose(env, ranking, parents, jax.random.fold_in(key, first))
        is_alive = alive.at[some].get(mode="fill", fill_value=False)
        counts = is_alive * (actions != NO_ACTION).sum(1, dtype=jnp.int32)
        affordable = (jnp.cumsum(counts) - counts < max_moves - spent) | (some < at_least)
        actions = jnp.where((is_alive & affordable)[:, None], actions, NO_ACTION)
        new = _try_moves(env, ranking, parents, actions, rollouts)
        found = jax.tree.map(lambda x, y: x.at[some].set(y, mode="drop"), found, new)
        return first + size, spent + new.tried.sum(dtype=jnp.int32), found

    def going(carry: tuple[Array, Array, Expansion]) -> Array:
        return (carry[0] < end) & ((carry[1] < max_moves) | (carry[0] < at_least))

    def no_moves(count: int) -> Moves:
        zeros = jnp.zeros((slots, count), jnp.int32)
        ids = jax.eval_shape(_identify(env, ranking), positions.states)
        return Moves(
            q=jnp.full(zeros.shape, -jnp.inf, jnp.float32),
            action=zeros,
            ids=jax.tree.map(lambda _: zeros.astype(jnp.uint32), ids),
            rest=jnp.zeros((slots, count, positions.rest.shape[1]), jnp.int32),
        )

    nothing = Expansion(no_moves(ranking.kept(env)), no_moves(1), jnp.zeros_like(slot))
    start = (jnp.int32(0), jnp.int32(0), nothing)

    def in_passes(size: int) -> Expansion:
        body = functools.partial(one_pass, size)
        return while_loop(going, body, start, like=(positions, alive, ranking, key))[2]

    # Even an empty slot takes a lane for each of its rollouts, so their passes are short.
    each = 1 if ranking.rollout is None else 2 * ranking.children
    few, many = (min(max(lanes // each, 1), slots) for lanes in (CPU_LANES, ACCELERATOR_LANES))
    return by_platform(in_passes, cpu=few, gpu=many, tpu=many)


class _Rollouts(NamedTuple):
    value: Float[Array, "S K"]
    actions: Int[Array, "S K T"]


def _identify(env: Environment, ranking: Ranking) -> "functools.partial[Ids]":
    return functools.partial(identify, env, by_parts=ranking.diversity > 0)


def _propose(
    env: Environment, ranking: Ranking, parents: Positions, key: PRNGKeyArray
) -> tuple[Int[Array, "S K"], _Rollouts | None]:
    """The moves to try, and then NO_ACTION."""
    if ranking.rollout is not None:
        rollouts = _roll_out(env, ranking, parents, key)
        return rollouts.actions[:, :, 0], rollouts
    if isinstance(ranking.network, LookAhead):
        return candidates(ranking.network, env, parents.states, None, key), None
    return list_actions(environment.legal_masks(env, parents.states), max_legal_actions(env)), None


def _roll_out(
    env: Environment, ranking: Ranking, parents: Positions, key: PRNGKeyArray
) -> _Rollouts:
    """New ones, and last the one that each position came with. So the best game is never lost."""
    start = repeat((parents.states, environment.legal_masks(env, parents.states)), ranking.children)
    policy = ranking.network if isinstance(ranking.network, LookAhead) else ranking.rollout or ""
    games = play_out(env, *start, key, policy=policy, first_actions=None, max_steps=env.max_steps)
    games = games.within(repeat(parents.steps_left, ranking.children))
    new = _Rollouts(games.rewards.sum(1).astype(jnp.float32), games.padded_actions)
    return appended(grouped(new, len(parents.value)), _Rollouts(parents.value, parents.rest))


def _try_moves(
    env: Environment,
    ranking: Ranking,
    parents: Positions,
    actions: Int[Array, "S K"],
    rollouts: _Rollouts | None,
) -> Expansion:
    states, is_last = parents.states, parents.steps_left[:, None] == 1
    network = ranking.network.network if isinstance(ranking.network, LookAhead) else ranking.network
    tried = try_actions(
        env, None if rollouts else network, states, actions, identify=_identify(env, ranking)
    )
    is_move, is_over = actions != NO_ACTION, tried.is_over | is_last
    q, ids, rest = tried.q, tried.state_hash, jnp.zeros((*actions.shape, 0), jnp.int32)
    if rollouts:
        q, ends = rollouts.value, jnp.full_like(actions, NO_ACTION)[:, :, None]
        rest = jnp.concatenate([rollouts.actions[:, :, 1:], ends], axis=2)
        # A position may take a slot for each of its good rollouts, and so gets more of them.
        ids = ids._replace(whole=ids.whole + state_hash(ungrouped(rest)).reshape(q.shape))
    moves = Moves(jnp.where(is_last, tried.reward, q), actions, ids, rest)

    def best(wanted: Bool[Array, "S K"], count: int) -> Moves:
        q, place = jax.lax.top_k(jnp.where(is_move & wanted, moves.q, -jnp.inf), count)
        return jax.vmap(take)(moves, place)._replace(q=q)

    counts = is_move.sum(1, dtype=jnp.int32)
    return Expansion(best(~is_over, ranking.kept(env)), best(is_over, 1), counts)
