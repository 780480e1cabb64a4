"""Which of a level's candidates go on: the best, but no duplicates and few that are alike."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax import environment
from mcts_jax._base import noise
from mcts_jax._base.hashing import StateHash, state_hash
from mcts_jax._base.platforms import cpu_or_accelerator
from mcts_jax._base.pytree import ceil_div, count_loop, take, ungrouped
from mcts_jax.environment import Environment, States, batched

_SLOTS_TO_A_REPEAT = 8
_MARGIN, _TINY = 1e-3, 1e-30  # so that a repeat is behind even where all priorities are equal


class Ids(NamedTuple):
    """Hashes of positions."""

    whole: StateHash
    parts: tuple[UInt[Array, "*positions"], ...]


def identify(env: Environment, states: States, *, by_parts: bool) -> Ids:
    whole = state_hash(batched.identities(env, states))
    if not by_parts:
        return Ids(whole, ())
    parts = batched.each(environment.member(env, "part_ids", "a diverse beam"), states)
    return Ids(whole, tuple(parts.T.astype(jnp.uint32)))


def priorities(
    estimate: Float[Array, "N B"], ids: Ids, diversity: float, axis: str | None = None
) -> Float[Array, "N B"]:
    """The estimates of N candidates on each of B boards, less what they lose by likeness.

    A beam tends to fill with variants of one line, which all share its mistakes. So a candidate
    loses for each of its parts that a better one has too. With `axis`, the devices along it share
    that work.
    """
    is_first = _best_of_equals(ungrouped(on_boards(ids.whole)), estimate.ravel())
    estimate = jnp.where(is_first.reshape(estimate.shape), estimate, -jnp.inf)
    if not ids.parts:
        return estimate

    parts = jnp.stack(ids.parts)
    first, stride = (0, 1) if axis is None else (jax.lax.axis_index(axis), jax.lax.axis_size(axis))
    own_parts = first + stride * jnp.arange(ceil_div(len(parts), stride), dtype=jnp.int32)

    def is_beaten(number: Int[Array, ""]) -> Bool[Array, "N B"]:
        highest = jax.vmap(_highest_of_equals, 1, 1)(noise.scramble(parts[number]), estimate)
        return (estimate < highest) & (number < len(parts))

    def part_by_part() -> Int[Array, "N B"]:
        none = jnp.zeros_like(estimate, jnp.int32)
        return count_loop(len(own_parts), lambda i, count: count + is_beaten(own_parts[i]), none)

    def at_once() -> Int[Array, "N B"]:
        return jax.vmap(is_beaten)(own_parts).sum(0, dtype=jnp.int32)

    beaten = cpu_or_accelerator(part_by_part, at_once)
    beaten = beaten if axis is None else jax.lax.psum(beaten, axis)

    # The loss is measured by how far the mean candidate is behind, so it fits any scale of rewards.
    is_real = estimate > -jnp.inf
    behind = jnp.where(is_real, estimate.max(0, keepdims=True) - estimate, 0)
    spread = behind.sum(0, keepdims=True) / jnp.maximum(is_real.sum(0, keepdims=True), 1)
    return estimate - diversity / len(parts) * spread * beaten


def on_boards(hashes: StateHash) -> StateHash:
    """[N B] hashes that also tell the boards apart."""
    board = noise.scramble(jnp.arange(hashes.address.shape[1], dtype=jnp.uint32))[None]
    return hashes._replace(address=hashes.address + board)


def with_repeats_last(
    priority: Float[Array, "N B"], is_repeat: Bool[Array, "N B"], width: int
) -> Float[Array, "N B"]:
    """Positions that an earlier level held get only the slots that new ones leave empty.

    The best game may yet go round in circles until the horizon. So the children of the first few
    slots keep their priority.
    """
    parent = jnp.arange(len(priority), dtype=jnp.int32)[:, None] % width
    children = len(priority) // width
    is_exempt = parent < ceil_div(width, _SLOTS_TO_A_REPEAT * children)
    is_real = priority > -jnp.inf
    highest = priority.max(0, keepdims=True)
    lowest = jnp.where(is_real, priority, jnp.inf).min(0, keepdims=True)
    demoted = priority - 2 * (highest - lowest) - _MARGIN * jnp.abs(lowest) - _TINY
    return jnp.where(is_real & is_repeat & ~is_exempt, demoted, priority)


def _best_of_equals(hashes: StateHash, q: Float[Array, " N"]) -> Bool[Array, " N"]:
    """Marks the best candidate of each position.

    A hash table costs far less than a sort. Where two positions share a bucket, the duplicates of
    the worse one go unnoticed.
    """
    (bucket, buckets), index = _buckets(hashes.address), jnp.arange(len(q), dtype=jnp.int32)
    leading = jnp.where(q == _highest_of_equals(hashes.address, q), index, len(q))
    leader = jnp.full(buckets, len(q), jnp.int32).at[bucket].min(leading)[bucket]
    return (leader == index) | ~hashes.equals(take(hashes, leader))


def _highest_of_equals(hashes: UInt[Array, " N"], q: Float[Array, " N"]) -> Float[Array, " N"]:
    """For each candidate, the highest of `q` in its bucket."""
    bucket, buckets = _buckets(hashes)
    return jnp.full(buckets, -jnp.inf, jnp.float32).at[bucket].max(q)[bucket]


def _buckets(hashes: UInt[Array, " N"]) -> tuple[Int[Array, " N"], int]:
    """Each one's place in a hash table, and its size."""
    buckets = 1 << len(hashes).bit_length()
    return (hashes & buckets - 1).astype(jnp.int32), buckets
