"""Tries every move of the positions in a beam, and keeps each one's best few."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax import environment
from mcts_jax._platforms import by_platform
from mcts_jax._pytree import take, while_loop
from mcts_jax.environment import Environment, States, max_legal_actions
from mcts_jax.search.network import Network
from mcts_jax.search.successors import ACCELERATOR_LANES, CPU_LANES, list_actions, try_actions
from mcts_jax.search.tree import NO_ACTION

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
    is_last: Bool[Array, ""] | bool = False,
) -> Expansion:
    """Takes slots in order until `max_moves` moves are tried, but always the first `at_least`.

    The work grows with the moves tried, not with the number of slots. With `is_last`, the horizon
    ends every game after this move.
    """
    slots = len(alive)
    slot = jnp.arange(slots, dtype=jnp.int32)
    end = jnp.where(alive, slot + 1, 0).max()

    def one_pass(
        size: int, carry: tuple[Array, Array, Expansion]
    ) -> tuple[Array, Array, Expansion]:
        first, spent, found = carry
        some = first + slot[:size]
        parents = take(states, jnp.minimum(some, slots - 1))
        legal = environment.legal_masks(env, parents)
        legal &= alive.at[some].get(mode="fill", fill_value=False)[:, None]
        counts = legal.sum(1, dtype=jnp.int32)
        affordable = (jnp.cumsum(counts) - counts < max_moves - spent) | (some < at_least)
        new = _try_moves(env, network, parents, legal & affordable[:, None], keep, is_last)
        found = jax.tree.map(lambda x, y: x.at[some].set(y, mode="drop"), found, new)
        return first + size, spent + new.tried.sum(dtype=jnp.int32), found

    def going(carry: tuple[Array, Array, Expansion]) -> Array:
        return (carry[0] < end) & ((carry[1] < max_moves) | (carry[0] < at_least))

    keep = min(keep, max_legal_actions(env))
    nothing = Expansion(_no_moves(slots, keep), _no_moves(slots, 1), jnp.zeros_like(slot))
    start = (jnp.int32(0), jnp.int32(0), nothing)

    def in_passes(size: int) -> Expansion:
        body = functools.partial(one_pass, size)
        return while_loop(going, body, start, like=(states, alive, network))[2]

    few, many = min(CPU_LANES, slots), min(ACCELERATOR_LANES, slots)
    return by_platform(in_passes, cpu=few, gpu=many, tpu=many)


def _no_moves(*shape: int) -> Moves:
    zeros = jnp.zeros(shape, jnp.int32)
    return Moves(jnp.full(shape, -jnp.inf, jnp.float32), zeros, zeros.astype(jnp.uint32))


def _try_moves(
    env: Environment,
    network: Network | None,
    states: States,
    legal: Bool[Array, "S A"],
    keep: int,
    is_last: Array | bool,
) -> Expansion:
    moves = try_actions(env, network, states, list_actions(legal, max_legal_actions(env)))
    last = moves._replace(q=moves.reward, is_over=jnp.ones_like(moves.is_over))
    last = last.only(moves.action != NO_ACTION)
    moves = jax.tree.map(functools.partial(jnp.where, is_last), last, moves)

    def best(wanted: Bool[Array, "S most"], count: int) -> Moves:
        found = moves.only(wanted).best(count)
        return Moves(found.q, found.action, found.state_hash)

    counts = legal.sum(1, dtype=jnp.int32)
    return Expansion(best(~moves.is_over, keep), best(moves.is_over, 1), counts)
