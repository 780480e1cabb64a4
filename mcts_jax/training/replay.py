"""Queues of positions to learn from. They hold states, not observations.

Each device has its own queues, of the games that it played. Outside `sharded_jit` they lie end to
end, with a `size` and a `cursor` for each of the D devices.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax.environment import States


class Samples(NamedTuple):
    states: States  # [N ...]
    policy: Float[Array, "N A"] | None  # over legal actions, in 16 bits
    value: Float[Array, " N"]


class Queue(NamedTuple):
    """First in, first out. Its first `size` rows are in use."""

    samples: Samples
    size: Int[Array, " D"]
    cursor: Int[Array, " D"]  # the next row to write

    @classmethod
    def empty(cls, one: Samples, capacity: int) -> Self:
        """`one` gives the shapes of a single sample."""
        samples = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), one)
        return cls(samples, jnp.zeros(1, jnp.int32), jnp.zeros(1, jnp.int32))

    @property
    def capacity(self) -> int:
        """Of one device's queue."""
        return len(self.samples.value) // len(self.size)

    @property
    def total(self) -> int:
        """The samples on all devices."""
        return int(self.size.sum())

    def push(self, new: Samples, rank: Int[Array, " N"], count: Int[Array, ""]) -> Self:
        """Appends, in that order, the rows of `new` whose `rank` is from 0 up to `count`."""
        count = jnp.minimum(count, self.capacity)
        row = jnp.where(
            (rank >= 0) & (rank < count), (self.cursor + rank) % self.capacity, self.capacity
        )
        return self._replace(
            samples=jax.tree.map(lambda old, x: old.at[row].set(x, mode="drop"), self.samples, new),
            size=jnp.minimum(self.size + count, self.capacity),
            cursor=(self.cursor + count) % self.capacity,
        )

    def shuffled(self, key: PRNGKeyArray) -> Int[Array, " N"]:
        return _shuffled(jnp.arange(self.capacity) < self.size, key)

    def dealt_again(self, devices: int, capacity: int) -> Self:
        """On the host: the same samples over another number of devices, still in order of age."""
        row, cursors, sizes = np.arange(self.capacity), *map(np.asarray, (self.cursor, self.size))
        age, used = (cursors[:, None] - 1 - row) % self.capacity, row < sizes[:, None]
        newest_first = np.flatnonzero(used)[np.argsort(age[used], kind="stable")]
        oldest_first = newest_first[: devices * capacity][::-1]
        new_row, device = np.divmod(np.arange(len(oldest_first)), devices)

        def deal(field: np.ndarray) -> np.ndarray:
            dealt = np.zeros((devices * capacity, *field.shape[1:]), field.dtype)
            if field.size:
                dealt[device * capacity + new_row] = field[oldest_first]
            return dealt

        size: Any = np.bincount(device, minlength=devices).astype(np.int32)
        return self._replace(
            samples=jax.tree.map(deal, self.samples), size=size, cursor=size % capacity
        )


class Replay(NamedTuple):
    """A position goes to one queue for good, so validation never sees what was trained on."""

    training: Queue
    validation: Queue

    @classmethod
    def empty(cls, one: Samples, size: int, validation_share: float, devices: int = 1) -> Self:
        """One device's part."""
        # In this proportion both queues span the same generations.
        held_out = max(round(size * validation_share / (1 - validation_share)), 1)
        return cls(*(Queue.empty(one, -(-total // devices)) for total in (size, held_out)))

    def add(
        self, new: Samples, valid: Bool[Array, " N"], key: PRNGKeyArray, validation_share: float
    ) -> Self:
        rank = jnp.argsort(_shuffled(valid, key)).astype(jnp.int32)
        count = valid.sum(dtype=jnp.int32)
        held_out = jnp.minimum(jnp.ceil(count * validation_share).astype(jnp.int32), count // 2)
        return type(self)(
            self.training.push(new, rank - held_out, count - held_out),
            self.validation.push(new, rank, held_out),
        )

    def largest_value(self) -> Float[Array, ""]:
        return jnp.maximum(*(jnp.abs(queue.samples.value).max() for queue in self))


def _shuffled(valid: Bool[Array, " N"], key: PRNGKeyArray) -> Int[Array, " N"]:
    """The valid rows in random order, and then the rest."""
    ticket = jax.random.bits(key, valid.shape, jnp.uint32) >> 1
    return jnp.argsort(jnp.where(valid, ticket, jnp.uint32(1 << 31))).astype(jnp.int32)
