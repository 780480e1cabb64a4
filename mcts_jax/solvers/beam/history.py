"""The positions that a beam has held at earlier levels, so that it does not go round in circles."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax._base.hashing import StateHash

LEVELS_KEPT = 32  # about so many fit; a newer position takes the bucket of an older one
_MOST_BUCKETS = 1 << 24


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
