"""Which of a level's candidates go on: the best, but no duplicates and few that are alike."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax import environment
from mcts_jax._base import noise
from mcts_jax._base.hashing import StateHash, state_hash
from mcts_jax._base.platforms import cpu_or_accelerator
from mcts_jax._base.pytree import (
    PyTree,
    ceil_div,
    count_loop,
    require_range,
    static,
    take,
    ungrouped,
)
from mcts_jax.environment import Environment, States, batched
from mcts_jax.search.moves.guides import guide_of
from mcts_jax.search.moves.look_ahead import LookAhead, as_player
from mcts_jax.search.moves.network import Network, require_value

CHILDREN = 8
_DIVERSITY = 3.0
_SLOTS_TO_A_REPEAT = 8
_MARGIN, _TINY = 1e-3, 1e-30  # so that a repeat is behind even where all priorities are equal
LEVELS_KEPT = 32  # about so many fit; a newer position takes the bucket of an older one
_MOST_BUCKETS = 1 << 24


class Ranking(PyTree):
    """The options of `BeamSearch` that decide which positions go on."""

    network: Network | LookAhead | None = None
    rollout: str | None = static(default=None)
    children: int = static(default=CHILDREN)
    diversity: float | None = static(default=None)

    def __post_init__(self) -> None:
        require_value(self.network, "beam search")
        object.__setattr__(self, "network", as_player(self.network))
        require_range("children", self.children, 1)
        require_range("diversity", self.diversity, 0)

    def _diversity_in(self, env: Environment) -> float:
        if self.diversity is not None:
            return self.diversity
        return _DIVERSITY if environment.optional(env).part_ids else 0.0

    def _children_in(self, env: Environment) -> int:
        """The most positions that come from one."""
        if self.rollout is not None:
            return self.children
        return min(self.children, guide_of(self.network).moves_kept(env))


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


class History(NamedTuple):
    """A hash table. A position's value is always the same, so its estimate tells its score."""

    check: UInt[Array, " buckets"]
    estimate: Float[Array, " buckets"]

    @classmethod
    def empty(cls, slots: int, max_steps: int) -> Self:
        buckets = min(1 << (slots * min(max_steps, LEVELS_KEPT)).bit_length(), _MOST_BUCKETS)
        return cls(jnp.zeros(buckets, jnp.uint32), jnp.full(buckets, -jnp.inf, jnp.float32))

    def holds(self, hashes: StateHash, estimate: Float[Array, "*N"]) -> Bool[Array, "*N"]:
        """Whether each position has been reached before, with a score as high."""
        bucket = self._bucket(hashes)
        return (self.check[bucket] == hashes.check) & (self.estimate[bucket] >= estimate)

    def added(self, hashes: StateHash, estimate: Float[Array, " P"], is_new: Array) -> Self:
        """Of two that want one bucket, the same wins on every device."""
        nowhere = len(self.check)
        bucket = jnp.where(is_new, self._bucket(hashes), nowhere)
        check = self.check.at[bucket].set(0, mode="drop")
        check = check.at[bucket].max(hashes.check, mode="drop")
        won = jnp.where(check[self._bucket(hashes)] == hashes.check, bucket, nowhere)
        estimates = self.estimate.at[bucket].set(-jnp.inf, mode="drop")
        return type(self)(check, estimates.at[won].max(estimate, mode="drop"))

    def _bucket(self, hashes: StateHash) -> Int[Array, "*N"]:
        return (hashes.address & len(self.check) - 1).astype(jnp.int32)
