"""Tries every move of the positions in a beam, and keeps each one's best few."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax import environment
from mcts_jax._arrays import to_stored
from mcts_jax._pytree import count_loop, take, while_loop
from mcts_jax.environment import Environment, States, max_legal_actions
from mcts_jax.search import noise
from mcts_jax.search.network import Network, apply

UNLIMITED = 2**31 - 1


class Moves(NamedTuple):
    q: Float[Array, "*moves"]  # reward + value of the next position; −∞ for no move
    action: Int[Array, "*moves"]
    state_hash: UInt[Array, "*moves"]  # of the position that it leads to


class Expansion(NamedTuple):
    continuing: Moves  # [P K]: those that leave the game open, best first
    ending: Moves  # [P 1]: the best that ends it
    tried: Int[Array, " P"]  # how many moves; 0 for a position that was passed over


def expand(
    env: Environment,
    network: Network | None,
    states: States,
    alive: Bool[Array, " P"],
    *,
    keep: int,
    max_moves: Int[Array, ""] | int = UNLIMITED,
    at_least: int = 0,
) -> Expansion:
    """Takes slots in order until `max_moves` moves are tried, but always the first `at_least`.

    The work grows with the moves tried, not with the number of slots.
    """
    slots, size = len(alive), min(_lanes(), len(alive))
    slot = jnp.arange(slots, dtype=jnp.int32)
    end = jnp.where(alive, slot + 1, 0).max()

    def one_pass(carry: tuple[Array, Array, Expansion]) -> tuple[Array, Array, Expansion]:
        first, spent, found = carry
        some = first + slot[:size]
        parents = take(states, jnp.minimum(some, slots - 1))
        legal = environment.legal_masks(env, parents)
        legal &= alive.at[some].get(mode="fill", fill_value=False)[:, None]
        counts = legal.sum(1, dtype=jnp.int32)
        affordable = (jnp.cumsum(counts) - counts < max_moves - spent) | (some < at_least)
        new = _try_moves(env, network, parents, legal & affordable[:, None], keep)
        found = jax.tree.map(lambda x, y: x.at[some].set(y, mode="drop"), found, new)
        return first + size, spent + new.tried.sum(dtype=jnp.int32), found

    def going(carry: tuple[Array, Array, Expansion]) -> Array:
        return (carry[0] < end) & ((carry[1] < max_moves) | (carry[0] < at_least))

    keep = min(keep, max_legal_actions(env))
    nothing = Expansion(_no_moves(slots, keep), _no_moves(slots, 1), jnp.zeros_like(slot))
    start = (jnp.int32(0), jnp.int32(0), nothing)
    return while_loop(going, one_pass, start, like=(states, alive, network))[2]


def _lanes() -> int:
    """Positions at once: a CPU wants them in its cache, and an accelerator wants many."""
    return 512 if jax.default_backend() == "cpu" else 1 << 16


def _no_moves(*shape: int) -> Moves:
    zeros = jnp.zeros(shape, jnp.int32)
    return Moves(jnp.full(shape, -jnp.inf, jnp.float32), zeros, zeros.astype(jnp.uint32))


def _try_moves(
    env: Environment, network: Network | None, states: States, legal: Bool[Array, "S A"], keep: int
) -> Expansion:
    """Lists the legal moves of all positions end to end, so that no lane idles."""
    most, lanes = max_legal_actions(env), min(_lanes(), 8 * len(legal))
    counts = legal.sum(1, dtype=jnp.int32)
    firsts, total = jnp.cumsum(counts) - counts, counts.sum(dtype=jnp.int32)
    room = len(legal) * most + lanes
    listed = _true_places(legal, firsts, counts.max(), room)

    def try_some(number: Array, found: tuple[Moves, Array]) -> tuple[Moves, Array]:
        first = number * lanes
        parent, action = jnp.divmod(lax.dynamic_slice_in_dim(listed, first, lanes), env.num_actions)
        live = first + jnp.arange(lanes, dtype=jnp.int32) < total
        after, reward, _ = environment.step_all(env, take(states, parent), action, live)
        is_over = environment.are_over(env, after)
        q = reward + jnp.where(is_over, 0, _value(env, network, after))
        new = (Moves(q, action, _hash(after)), is_over)
        return jax.tree.map(lambda x, y: lax.dynamic_update_slice(x, y, (first,)), found, new)

    start = (_no_moves(room), jnp.zeros(room, bool))
    moves, is_over = count_loop(-(-total // lanes), try_some, start, like=(states, network))

    def by_position(field: Array) -> Array:
        return jax.vmap(lambda first: lax.dynamic_slice_in_dim(field, first, most))(firsts)

    def best(wanted: Bool[Array, "S most"], count: int) -> Moves:
        wanted &= jnp.arange(most, dtype=jnp.int32)[None] < counts[:, None]
        q, rank = lax.top_k(jnp.where(wanted, by_position(moves.q), -jnp.inf), count)
        return take(moves, firsts[:, None] + rank)._replace(q=q)

    ends = by_position(is_over)
    return Expansion(best(~ends, keep), best(ends, 1), counts)


def _true_places(
    flags: Bool[Array, "S A"], firsts: Int[Array, " S"], longest: Int[Array, ""], room: int
) -> Int[Array, " room"]:
    """As `jnp.flatnonzero`, but at a cost that grows with the true flags of a row, not with A."""
    rows, columns = flags.shape
    padded = jnp.pad(flags, ((0, 0), (0, -columns % 32))).reshape(rows, -1, 32).astype(jnp.uint32)
    words = (padded << jnp.arange(32, dtype=jnp.uint32)[None, None]).sum(2, dtype=jnp.uint32).T
    word = lax.broadcasted_iota(jnp.int32, words.shape, 0)

    def take_lowest(rank: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        words, places = carry
        below = lax.population_count(~words & words - 1).astype(jnp.int32)
        column = jnp.where(words != 0, 32 * word + below, columns).min(0)
        place = jnp.arange(rows, dtype=jnp.int32) * columns + column
        places = places.at[jnp.where(column < columns, firsts + rank, room)].set(place, mode="drop")
        return jnp.where(word == column[None] >> 5, words & words - 1, words), places

    return count_loop(longest, take_lowest, (words, jnp.zeros(room, jnp.int32)))[1]


def _value(env: Environment, network: Network | None, states: States) -> Float[Array, "*M"]:
    """The rewards still to come. It is finite whatever the network says, so no move is lost."""
    if network is None:
        return jnp.float32(0)
    _, value = apply(network, env, states)
    return jnp.nan_to_num(value, nan=-1e30, neginf=-1e30, posinf=1e30)


def _hash(states: States) -> UInt[Array, " M"]:
    """Equal for equal states. Others agree once in 2³², which costs the beam one candidate."""
    total = jnp.uint32(0)
    for number, leaf in enumerate(map(to_stored, jax.tree.leaves(states))):
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            leaf = lax.bitcast_convert_type(leaf.astype(jnp.float32), jnp.uint32)
        words = jnp.moveaxis(leaf, 0, -1).astype(jnp.uint32)
        place = jnp.arange(math.prod(words.shape[:-1]), dtype=jnp.uint32)
        factor = noise.scramble(place.reshape(*words.shape[:-1], 1) + (number + 1 << 20)) | 1
        mixed = (words + 1) * factor
        mixed ^= mixed >> 15
        while mixed.ndim > 1:  # axis by axis, which XLA vectorises
            mixed = mixed.sum(0, dtype=jnp.uint32)
        total += mixed
    return total
