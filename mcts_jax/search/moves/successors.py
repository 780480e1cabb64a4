"""Plays many moves of many positions, and values what follows. Only real moves cost anything."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from mcts_jax._base.arrays import bytes_of
from mcts_jax._base.hashing import state_hash
from mcts_jax._base.platforms import cpu_or_accelerator
from mcts_jax._base.pytree import ceil_div, count_loop, grouped, most_of_any_lane, take, ungrouped
from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.instance import (
    instance_of,
    num_instances,
    take_states,
    with_instance,
    without_instance,
)
from mcts_jax.search.moves.network import Network, apply, observation_size
from mcts_jax.search.trees.means import bounded
from mcts_jax.search.trees.tree import NO_ACTION

# Positions at once: a CPU wants them in its cache, and an accelerator as many as it has room for.
CPU_LANES, ACCELERATOR_LANES = 512, 1 << 16
_COPIED_INSTANCE = 1 << 11  # bytes; so small an instance is copied for each move that is tried
_OBSERVED_AT_ONCE = 1 << 24  # numbers; a network's layers are some times wider


class Successors(NamedTuple):
    """K moves of each of M positions."""

    action: Int[Array, "M K"]  # NO_ACTION for no move
    reward: Float[Array, "M K"]
    q: Float[Array, "M K"]  # the reward and the value of the next position; −∞ for no move
    is_over: Bool[Array, "M K"]
    state_hash: Any  # [M K] of the next position, or what `identify` gives

    def best(self, count: int) -> Self:
        """Those of highest Q, the best first."""
        q, place = lax.top_k(self.q, count)
        chosen = jax.tree.map(lambda field: jnp.take_along_axis(field, place, axis=1), self)
        return chosen._replace(q=q).only(q > -jnp.inf)

    def within(self, steps_left: Int[Array, " M"] | None) -> Self:
        """The last move before the horizon ends the game, whatever might have followed."""
        if steps_left is None:
            return self
        is_last = (steps_left[:, None] <= 1) & (self.action != NO_ACTION)
        q = jnp.where(is_last, bounded(self.reward), self.q)
        return self._replace(q=q, is_over=self.is_over | is_last)

    def action_at(self, index: Int[Array, " M"]) -> Int[Array, " M"]:
        return jnp.take_along_axis(self.action, index[:, None], axis=1)[:, 0]

    def only(self, wanted: Bool[Array, "M K"]) -> Self:
        return self._replace(
            action=jnp.where(wanted, self.action, NO_ACTION), q=jnp.where(wanted, self.q, -jnp.inf)
        )


def try_actions(
    env: Environment,
    network: Network | None,
    states: States,
    actions: Int[Array, "M K"],
    discount: Float[Array, "*M"] | float = 1.0,
    identify: Callable[[States], Any] | None = None,
) -> Successors:
    """Each row has its actions first, and then NO_ACTION.

    The moves of all positions are listed end to end, so that no lane idles.
    """
    instance, roots = instance_of(env, states), num_instances(states)

    def of_one_root(root: tuple[States, States, Int[Array, "L K"], Array]) -> Successors:
        own_positions, own_instance, own_actions, own_discount = root
        own_states = with_instance(own_positions, take(own_instance, None))
        return try_actions(env, network, own_states, own_actions, own_discount, identify)

    def hash_position(states: States) -> Any:
        return state_hash(without_instance(env, states))

    if roots > 1 and bytes_of(instance) > roots * _COPIED_INSTANCE:
        moves = grouped((actions, jnp.broadcast_to(discount, len(actions))), roots)
        by_root = (grouped(without_instance(env, states), roots), instance, *moves)
        return ungrouped(lax.map(of_one_root, by_root))
    positions, most = actions.shape
    identify = identify or hash_position
    in_lanes = functools.partial(_try_in_lanes, env, network, states, actions, discount, identify)
    # A power of two leaves vector units no remainder. Of the last batch, half idles on average.
    enough = 1 << (positions * min(most // 4 + 1, 8) - 1).bit_length()
    if enough <= CPU_LANES:
        return in_lanes(enough)

    def on_accelerator() -> Successors:
        size = 1 if network is None else observation_size(network, env, states)
        fitting = max(_OBSERVED_AT_ONCE >> (size - 1).bit_length(), CPU_LANES)
        return in_lanes(min(enough, fitting, ACCELERATOR_LANES))

    return cpu_or_accelerator(lambda: in_lanes(CPU_LANES), on_accelerator)


def _try_in_lanes(
    env: Environment,
    network: Network | None,
    states: States,
    actions: Int[Array, "M K"],
    discount: Float[Array, "*M"] | float,
    identify: Callable[[States], Any],
    lanes: int,
) -> Successors:
    (positions, most), is_move = actions.shape, actions != NO_ACTION
    counts = is_move.sum(1, dtype=jnp.int32)
    firsts, total = jnp.cumsum(counts) - counts, counts.sum(dtype=jnp.int32)
    room = positions * most + lanes

    def list_rank(rank: Array, listed: Array) -> Array:
        place = jnp.arange(positions, dtype=jnp.int32) * most + rank
        return listed.at[jnp.where(rank < counts, firsts + rank, room)].set(place, mode="drop")

    listed = cpu_or_accelerator(
        lambda: count_loop(most_of_any_lane(counts), list_rank, jnp.zeros(room, jnp.int32)),
        lambda: jnp.pad(jnp.argsort(~is_move.ravel()).astype(jnp.int32), (0, lanes)),
    )

    def try_some(number: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        first = number * lanes
        place = lax.dynamic_slice_in_dim(listed, first, lanes)
        live = first + jnp.arange(lanes, dtype=jnp.int32) < total
        before = take_states(env, states, place // most)
        after, reward, sign = batched.step_all(env, before, actions.ravel()[place], live)
        is_over = batched.are_over(env, after)
        weight = jnp.asarray(discount)[place // most] if jnp.ndim(discount) else discount
        q = reward + jnp.where(is_over, 0, weight * sign * _value(env, network, after))
        new = (reward, bounded(q.astype(jnp.float32)), is_over, identify(after))
        return jax.tree.map(lambda x, y: lax.dynamic_update_slice(x, y, (first,)), found, new)

    hashes = jax.tree.map(lambda _: jnp.zeros(room, jnp.uint32), jax.eval_shape(identify, states))
    start = (*(jnp.zeros(room, x) for x in (jnp.float32, jnp.float32, bool)), hashes)
    batches = most_of_any_lane(ceil_div(total, lanes))
    found = count_loop(batches, try_some, start, like=(states, network, discount))

    def by_position(field: Array) -> Array:
        return jax.vmap(lambda first: lax.dynamic_slice_in_dim(field, first, most))(firsts)

    return Successors(actions, *jax.tree.map(by_position, found)).only(is_move)


def list_actions(legal: Bool[Array, "M A"], most: int) -> Int[Array, "M most"]:
    """Each row's legal actions in order, and then NO_ACTION."""

    def by_sorting() -> Int[Array, "M most"]:
        columns = legal.shape[1]
        actions = jnp.sort(jnp.where(legal, jnp.arange(columns, dtype=jnp.int32)[None], columns))
        return jnp.where(actions < columns, actions, NO_ACTION)[:, :most]

    return cpu_or_accelerator(lambda: _list_by_bits(legal, most), by_sorting)


def _list_by_bits(legal: Bool[Array, "M A"], most: int) -> Int[Array, "M most"]:
    """At a cost that grows with the number of legal actions, not with A."""
    rows, columns = legal.shape
    padded = jnp.pad(legal, ((0, 0), (0, -columns % 32))).reshape(rows, -1, 32).astype(jnp.uint32)
    words = (padded << jnp.arange(32, dtype=jnp.uint32)[None, None]).sum(2, dtype=jnp.uint32).T
    word = lax.broadcasted_iota(jnp.int32, words.shape, 0)

    def take_lowest(rank: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        words, actions = carry
        below = lax.population_count(~words & words - 1).astype(jnp.int32)
        column = jnp.where(words != 0, 32 * word + below, columns).min(0)
        actions = actions.at[rank].set(jnp.where(column < columns, column, NO_ACTION))
        return jnp.where(word == column[None] >> 5, words & words - 1, words), actions

    start = (words, jnp.full((most, rows), NO_ACTION, jnp.int32))
    return count_loop(most_of_any_lane(legal.sum(1, dtype=jnp.int32)), take_lowest, start)[1].T


def _value(env: Environment, network: Network | None, states: States) -> Float[Array, "*M"]:
    """The rewards still to come. It is finite whatever the network says, so no move is lost."""
    if network is None:
        return jnp.float32(0)
    _, value = apply(network, env, states)
    return jnp.nan_to_num(value, nan=-1e30, neginf=-1e30, posinf=1e30)
