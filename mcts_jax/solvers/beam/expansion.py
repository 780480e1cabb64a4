"""Tries moves of the positions in a beam, and keeps each one's best few."""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._base.hashing import state_hash
from mcts_jax._base.platforms import by_platform
from mcts_jax._base.pytree import appended, ceil_div, grouped, repeat, take, ungrouped, while_loop
from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.instance import (
    batch_size,
    num_instances,
    repeat_states,
    with_instance,
    without_instance,
)
from mcts_jax.search.moves.guides import guide_of, roll_out
from mcts_jax.search.moves.successors import ACCELERATOR_LANES, CPU_LANES, try_actions
from mcts_jax.search.trees.tree import NO_ACTION
from mcts_jax.solvers.beam.selection import Ids, Ranking, identify

T = TypeVar("T")


class Candidates(NamedTuple):
    q: Float[Array, "*moves"]  # all rewards still to come, as estimated; −∞ for no move
    action: Int[Array, "*moves"]
    reward: Float[Array, "*moves"]
    ids: Ids  # of the position that it leads to
    rest: Int[Array, "*moves R"]  # the rollout's later moves; R is 0 without rollouts


class Positions(NamedTuple):
    """A slot holds only the move that leads to its position, until it is expanded."""

    parent: Int[Array, " P"]  # its slot in the level above
    action: Int[Array, " P"]  # NO_ACTION at the start
    steps_left: Int[Array, " P"]  # until the horizon
    value: Float[Array, " P"]  # the return of `rest`; −∞ if there is none
    rest: Int[Array, "P R"]  # the best rollout so far from each


class Expansion(NamedTuple):
    continuing: Candidates  # [P K]: those that leave the game open, best first
    ending: Candidates  # [P 1]: the best that ends it
    tried: Int[Array, " P"]  # how many moves; 0 for a position that was passed over


class Level(NamedTuple):
    """The expansion of a beam's slots, which can pause between two passes over some of them."""

    next_slot: Int[Array, ""]
    moves_tried: Float[Array, ""]
    found: Expansion
    states: States  # [P ...] of the slots that were expanded, without their instances


def start_level(
    env: Environment, ranking: Ranking, roots: States, states: States, rest_steps: int
) -> Level:
    """`states` [P ...] are any, and only hold the place of the level's own."""
    ids, slots = jax.eval_shape(_identify(env, ranking), roots), batch_size(states)

    def no_moves(count: int) -> Candidates:
        zeros = jnp.zeros((slots, count), jnp.int32)
        return Candidates(
            q=jnp.full(zeros.shape, -jnp.inf, jnp.float32),
            action=zeros,
            reward=zeros.astype(jnp.float32),
            ids=jax.tree.map(lambda _: zeros.astype(jnp.uint32), ids),
            rest=jnp.zeros((slots, count, rest_steps), jnp.int32),
        )

    tried = jnp.zeros(slots, jnp.int32)
    nothing = Expansion(no_moves(ranking._children_in(env)), no_moves(1), tried)
    return Level(jnp.int32(0), jnp.float32(0), nothing, states)


def expand(
    env: Environment,
    ranking: Ranking,
    positions: Positions,
    above: States,
    instance: States | None,
    alive: Bool[Array, " P"],
    level: Level,
    key: PRNGKeyArray,
    *,
    max_moves: Float[Array, ""],
    pause_after: Float[Array, ""],
    at_least: int,
) -> tuple[Level, Bool[Array, ""]]:
    """Takes slots in order until `max_moves` moves are tried, but always the first `at_least`.

    The work grows with the moves tried, not with the number of slots. It returns the level, and
    whether that is complete. `above` has the states of the level above.
    """
    slots, roots = len(alive), 1 if instance is None else num_instances(instance)
    end = jnp.where(alive, jnp.arange(slots, dtype=jnp.int32) + 1, 0).max()

    def one_pass(size: int, level: Level) -> Level:
        some = level.next_slot + jnp.arange(size, dtype=jnp.int32)
        parents = take(positions, by_board(jnp.minimum(some, slots - 1), roots))
        is_alive = alive.at[some].get(mode="fill", fill_value=False)
        before = with_instance(take(above, parents.parent), instance)
        has_move = by_board(is_alive, roots) & (parents.action != NO_ACTION)
        states, _, _ = batched.step_if_any(env, before, parents.action, has_move)
        pass_key = jax.random.fold_in(key, level.next_slot)
        actions, rollouts = _propose(env, ranking, parents, states, pass_key)

        counts = is_alive * by_rank((actions != NO_ACTION).sum(1, dtype=jnp.int32), roots)
        tried_before = level.moves_tried + jnp.cumsum(counts) - counts
        is_wanted = is_alive & ((tried_before < max_moves) | (some < at_least))
        actions = jnp.where(by_board(is_wanted, roots)[:, None], actions, NO_ACTION)

        found = _try_moves(env, ranking, parents, states, actions, rollouts)
        old, new = (level.found, level.states), (found, without_instance(env, states))
        kept = jax.tree.map(lambda x, y: x.at[some].set(y, mode="drop"), old, by_rank(new, roots))
        moves_tried = level.moves_tried + found.tried.sum(dtype=jnp.float32)
        return Level(level.next_slot + size, moves_tried, *kept)

    def is_open(level: Level) -> Bool[Array, ""]:
        is_affordable = (level.moves_tried < max_moves) | (level.next_slot < at_least)
        return (level.next_slot < end) & is_affordable

    def goes_on(now: Level) -> Bool[Array, ""]:
        return is_open(now) & (now.moves_tried - level.moves_tried < pause_after)

    def in_passes(size: int) -> Level:
        body = functools.partial(one_pass, roots * ceil_div(size, roots))
        return while_loop(
            goes_on, body, level, like=(positions, above, instance, alive, ranking, key)
        )

    # Even an empty slot takes a lane for each of its rollouts, so their passes are short.
    each = 1 if ranking.rollout is None else 2 * ranking.children
    few, many = (min(max(lanes // each, 1), slots) for lanes in (CPU_LANES, ACCELERATOR_LANES))
    after = by_platform(in_passes, cpu=few, gpu=many, tpu=many)
    return after, ~is_open(after)


def by_board(slots: T, boards: int) -> T:
    """Puts the slots of each board side by side, as lanes that share an instance must be."""
    if boards == 1:
        return slots
    return ungrouped(jax.tree.map(lambda x: grouped(x, len(x) // boards).swapaxes(0, 1), slots))


def by_rank(lanes: T, boards: int) -> T:
    """The inverse of `by_board`."""
    if boards == 1:
        return lanes
    return ungrouped(jax.tree.map(lambda x: x.swapaxes(0, 1), grouped(lanes, boards)))


class _Rollouts(NamedTuple):
    value: Float[Array, "S K"]
    actions: Int[Array, "S K T"]


def _identify(env: Environment, ranking: Ranking) -> "functools.partial[Ids]":
    return functools.partial(identify, env, by_parts=ranking._diversity_in(env) > 0)


def _propose(
    env: Environment, ranking: Ranking, parents: Positions, states: States, key: PRNGKeyArray
) -> tuple[Int[Array, "S K"], _Rollouts | None]:
    """The moves to try, and then NO_ACTION."""
    if ranking.rollout is not None:
        rollouts = _roll_out(env, ranking, parents, states, key)
        return rollouts.actions[:, :, 0], rollouts
    return guide_of(ranking.network).candidates(env, states, key), None


def _roll_out(
    env: Environment, ranking: Ranking, parents: Positions, states: States, key: PRNGKeyArray
) -> _Rollouts:
    """New ones, and last the one that each position came with. So the best game is never lost."""
    games = roll_out(
        env,
        repeat_states(env, states, ranking.children),
        repeat(batched.legal_masks(env, states), ranking.children),
        key,
        guide=guide_of(ranking.network),
        policy=ranking.rollout or "uniform",
        max_steps=env.max_steps,
        steps_left=repeat(parents.steps_left, ranking.children),
    )
    new = _Rollouts(games.rewards.sum(1).astype(jnp.float32), games.padded_actions)
    return appended(grouped(new, len(parents.value)), _Rollouts(parents.value, parents.rest))


def _try_moves(
    env: Environment,
    ranking: Ranking,
    parents: Positions,
    states: States,
    actions: Int[Array, "S K"],
    rollouts: _Rollouts | None,
) -> Expansion:
    network = None if rollouts else guide_of(ranking.network).network
    tried = try_actions(env, network, states, actions, identify=_identify(env, ranking))
    tried = tried.within(parents.steps_left)
    is_move, is_over = actions != NO_ACTION, tried.is_over
    q, ids, rest = tried.q, tried.state_hash, jnp.zeros((*actions.shape, 0), jnp.int32)
    if rollouts:
        q, ends = rollouts.value, jnp.full_like(actions, NO_ACTION)[:, :, None]
        rest = jnp.concatenate([rollouts.actions[:, :, 1:], ends], axis=2)
        # A position may take a slot for each of its good rollouts, and so gets more of them.
        with_rollout = state_hash(ungrouped((ids.whole, rest)))
        ids = ids._replace(whole=grouped(with_rollout, len(q)))
    moves = Candidates(jnp.where(is_over, tried.reward, q), actions, tried.reward, ids, rest)

    def best(wanted: Bool[Array, "S K"], count: int) -> Candidates:
        q, place = jax.lax.top_k(jnp.where(is_move & wanted, moves.q, -jnp.inf), count)
        return jax.vmap(take)(moves, place)._replace(q=q)

    counts = is_move.sum(1, dtype=jnp.int32)
    return Expansion(best(~is_over, ranking._children_in(env)), best(is_over, 1), counts)
