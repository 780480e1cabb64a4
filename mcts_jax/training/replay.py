"""Queues of positions to learn from. They hold states, not observations.

A game's instance is held once, in a table that its positions point into.

Each device has its own queues, of the games that it played. Outside `sharded_jit` they lie end to
end, with a `size` and a `cursor` for each of the D devices.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._base.pytree import ceil_div, take
from mcts_jax.environment import States
from mcts_jax.environment.instance import batch_size, with_instance


class Samples(NamedTuple):
    positions: States  # [N ...]
    targets: dict[str, Array]  # [N ...]
    game: Any  # [N] the row of each one's instance, or None if the states have none


class NewSamples(NamedTuple):
    samples: Samples
    valid: Bool[Array, " N"]
    instances: States | None  # [G ...]


class Queue(NamedTuple):
    """First in, first out. Its first `size` rows are in use."""

    samples: Samples
    size: Int[Array, " D"]
    cursor: Int[Array, " D"]  # the next row to write

    @classmethod
    def empty(cls, like: Samples, capacity: int) -> Self:
        """`like` gives the shapes of some samples."""
        return cls(_zero_rows(like, capacity), jnp.zeros(1, jnp.int32), jnp.zeros(1, jnp.int32))

    @property
    def capacity(self) -> int:
        """Of one device's queue."""
        return batch_size(self.samples) // len(self.size)

    @property
    def total(self) -> int:
        """The samples on all devices."""
        return int(self.size.sum())

    @property
    def in_use(self) -> Bool[Array, " N"]:
        """On the host, or on one device."""
        return (self.size[:, None] > np.arange(self.capacity)[None]).ravel()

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
        return _shuffled(self.in_use, key)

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
    instances: States | None  # [G ...]; a row that no sample points to is free

    @classmethod
    def empty(cls, like: NewSamples, size: int, validation_share: float, devices: int = 1) -> Self:
        """One device's part."""
        # In this proportion both queues span the same generations.
        held_out = max(round(size * validation_share / (1 - validation_share)), 1)
        training, validation = (
            Queue.empty(like.samples, ceil_div(total, devices)) for total in (size, held_out)
        )
        return cls(training, validation, _zero_rows(like.instances, 1))

    @property
    def queues(self) -> tuple[Queue, Queue]:
        return self.training, self.validation

    def states_of(self, samples: Samples) -> States:
        return with_instance(samples.positions, take(self.instances, samples.game))

    def rows_in_use(self) -> Bool[Array, " G"]:
        """Of one device's instances."""
        in_use = jnp.zeros(batch_size(self.instances), bool)
        for queue in self.queues:
            in_use = in_use.at[queue.samples.game].max(queue.in_use)
        return in_use

    def with_rows(self, count: int) -> Self:
        """With room for so many instances on one device."""
        more = _zero_rows(self.instances, count - batch_size(self.instances))
        return self._replace(
            instances=jax.tree.map(lambda *x: jnp.concatenate(x), self.instances, more)
        )

    def add(self, new: NewSamples, key: PRNGKeyArray, validation_share: float) -> Self:
        """It must have a free row for each new instance."""
        samples, instances = new.samples, self.instances
        if instances is not None:
            free = jnp.argsort(self.rows_in_use())[: batch_size(new.instances)].astype(jnp.int32)
            instances = jax.tree.map(lambda x, y: x.at[free].set(y), instances, new.instances)
            samples = samples._replace(game=free[samples.game])
        rank = jnp.argsort(_shuffled(new.valid, key)).astype(jnp.int32)
        count = new.valid.sum(dtype=jnp.int32)
        held_out = jnp.minimum(jnp.ceil(count * validation_share).astype(jnp.int32), count // 2)
        return type(self)(
            self.training.push(samples, rank - held_out, count - held_out),
            self.validation.push(samples, rank, held_out),
            instances,
        )

    def largest_targets(self) -> dict[str, Float[Array, ""]]:
        def largest(*columns: Array) -> Float[Array, ""]:
            return jnp.stack([jnp.abs(x.astype(jnp.float32)).max() for x in columns]).max()

        return jax.tree.map(largest, *(queue.samples.targets for queue in self.queues))

    def numbered_over_devices(self) -> "Replay":
        """On the host, where the devices' instances lie end to end."""
        if self.instances is None:
            return self
        rows = batch_size(self.instances) // len(self.training.size)
        training, validation = (
            _with_games(x, x.samples.game + rows * (np.arange(len(x.in_use)) // x.capacity))
            for x in self.queues
        )
        return Replay(training, validation, self.instances)

    def dealt_like(self, like: "Replay") -> "Replay":
        """On the host: the same samples on the devices of `like`, each with its instances.

        The rows of the instances must be numbered over all devices.
        """
        queues, devices = list(self.queues), len(like.training.size)
        if devices != len(self.training.size):
            queues = [
                x.dealt_again(devices, y.capacity) for x, y in zip(queues, like.queues, strict=True)
            ]
        if self.instances is None:
            return Replay(queues[0], queues[1], None)

        games = np.hstack(
            [np.where(x.in_use, x.samples.game, 0).reshape(devices, -1) for x in queues]
        )
        tables, places = zip(*(np.unique(x, return_inverse=True) for x in games), strict=True)
        rows = max(map(len, tables))
        instances = take(self.instances, np.concatenate([np.resize(x, rows) for x in tables]))
        training, validation = np.hsplit(np.array(places, np.int32), [queues[0].capacity])
        return Replay(
            _with_games(queues[0], training.ravel()),
            _with_games(queues[1], validation.ravel()),
            instances,
        )


def _with_games(queue: Queue, games: Any) -> Queue:
    return queue._replace(samples=queue.samples._replace(game=games))


def _zero_rows(like: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), like)


def _shuffled(valid: Bool[Array, " N"], key: PRNGKeyArray) -> Int[Array, " N"]:
    """The valid rows in random order, and then the rest."""
    sort_key = jax.random.bits(key, valid.shape, jnp.uint32) >> 1
    return jnp.argsort(jnp.where(valid, sort_key, jnp.uint32(1 << 31))).astype(jnp.int32)
