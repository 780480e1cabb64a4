"""Tries every move of every position in a beam, and keeps each one's best few."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax import environment
from mcts_jax._arrays import to_stored
from mcts_jax._pytree import count_loop, while_loop
from mcts_jax.environment import Environment, States
from mcts_jax.search import noise
from mcts_jax.search.evaluation import Network

_SLOTS_A_PASS = {"cpu": 256}  # to stay in cache
_SLOTS_A_PASS_ELSEWHERE = 1 << 16


class Children(NamedTuple):
    """Moves that leave the game open, best first."""

    promise: Float[Array, "K P"]  # the reward and the guess at what follows; −∞ for none
    reward: Float[Array, "K P"]
    action: Int[Array, "K P"]
    fingerprint: UInt[Array, "K P"]


class Endings(NamedTuple):
    """The best move that ends the game."""

    reward: Float[Array, " P"]  # −∞ for none
    action: Int[Array, " P"]


def expand(
    env: Environment,
    network: Network | None,
    states: States,
    alive: Bool[Array, " P"],
    keep: int,
) -> tuple[Children, Endings]:
    """The work grows with the last slot alive, not with the number of slots."""
    slots = len(alive)
    size = min(_SLOTS_A_PASS.get(jax.default_backend(), _SLOTS_A_PASS_ELSEWHERE), slots)
    used = jnp.where(alive, jnp.arange(1, slots + 1, dtype=jnp.int32), 0).max()

    def one_pass(number: Array, found: tuple[Children, Endings]) -> tuple[Children, Endings]:
        first = jnp.minimum(number * size, slots - size)
        part = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), (states, alive))
        new = _try_all_moves(env, network, *part, keep)
        return jax.tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y, first, -1), found, new
        )

    return count_loop(-(-used // size), one_pass, _nothing(keep, slots), like=(states, network))


def _nothing(keep: int, slots: int) -> tuple[Children, Endings]:
    none, zeros = (
        jnp.full((keep, slots), -jnp.inf, jnp.float32),
        jnp.zeros((keep, slots), jnp.int32),
    )
    return Children(none, zeros.astype(jnp.float32), zeros, zeros.astype(jnp.uint32)), Endings(
        none[0], zeros[0]
    )


def _try_all_moves(
    env: Environment, network: Network | None, states: States, alive: Bool[Array, " P"], keep: int
) -> tuple[Children, Endings]:
    """Round i plays the i-th legal move of every position, so no state is ever gathered."""

    def try_next(carry: tuple[Array, Children, Endings]) -> tuple[Array, Children, Endings]:
        untried, children, endings = carry
        untried, action = _pop_lowest(untried)
        live = action < env.num_actions
        after, reward, _ = environment.step_all(env, states, action, live)
        is_over = environment.are_over(env, after)
        promise = jnp.nan_to_num(reward + guess(env, network, after), nan=-1e30, neginf=-1e30)
        child = Children(
            jnp.where(live & ~is_over, promise, -jnp.inf), reward, action, fingerprint(after)
        )
        ends_better = live & is_over & (reward > endings.reward)
        endings = jax.tree.map(
            lambda x, y: jnp.where(ends_better, x, y), Endings(reward, action), endings
        )
        return untried, _insert(children, child), endings

    untried = _pack(environment.legal_masks(env, states) & alive[:, None])
    start = (untried, *_nothing(keep, len(alive)))
    return while_loop(lambda carry: carry[0].any(), try_next, start, like=network)[1:]


def guess(env: Environment, network: Network | None, states: States) -> Float[Array, " P"]:
    """The rewards still to come: the game's potential, corrected by the network."""
    value = environment.potentials(env, states)
    if network is None:
        return value
    observations = jax.vmap(environment.member(env, "observe", "a network"))(states)
    return value + network(observations)[1].astype(jnp.float32)


def _pack(legal: Bool[Array, "P A"]) -> UInt[Array, "words P"]:
    flags = jnp.pad(legal.T, ((0, -legal.shape[1] % 32), (0, 0))).reshape(-1, 32, len(legal))
    return (flags.astype(jnp.uint32) << jnp.arange(32, dtype=jnp.uint32)[None, :, None]).sum(
        1, dtype=jnp.uint32
    )


def _pop_lowest(words: UInt[Array, "words P"]) -> tuple[UInt[Array, "words P"], Int[Array, " P"]]:
    """Clears each lane's lowest bit, and gives its number, which is past the end if none is set."""
    word = lax.broadcasted_iota(jnp.int32, words.shape, 0)
    below = lax.population_count(~words & words - 1).astype(jnp.int32)
    lowest = jnp.where(words != 0, 32 * word + below, 32 * len(words)).min(0)
    return jnp.where(word == lowest[None] >> 5, words & words - 1, words), lowest


def _insert(children: Children, new: Children) -> Children:
    """One step of an insertion sort, in every lane at once. `new` has no K axis."""
    beaten = new.promise[None] > children.promise

    def insert(column: Array, entry: Array) -> Array:
        above = jnp.concatenate([entry[None], column[:-1]])
        return jnp.where(beaten, jnp.where(beaten_above, above, entry[None]), column)

    beaten_above = jnp.concatenate([jnp.zeros_like(beaten[:1]), beaten[:-1]])
    return jax.tree.map(insert, children, new)


def fingerprint(states: States) -> UInt[Array, " P"]:
    """Equal for equal states. Others agree once in 2³², which costs the beam one candidate."""
    total = jnp.uint32(0)
    for number, leaf in enumerate(jax.tree.leaves(states)):
        leaf = to_stored(leaf)
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            leaf = lax.bitcast_convert_type(leaf.astype(jnp.float32), jnp.uint32)
        words = jnp.moveaxis(leaf, 0, -1).astype(jnp.uint32)
        place = jnp.arange(math.prod(words.shape[:-1]), dtype=jnp.uint32).reshape(
            *words.shape[:-1], 1
        )
        mixed = (words + 1) * (noise.scramble(place + (number + 1 << 20)) | 1)
        mixed ^= mixed >> 15
        while mixed.ndim > 1:  # axis by axis, which XLA vectorises
            mixed = mixed.sum(0, dtype=jnp.uint32)
        total += mixed
    return total
