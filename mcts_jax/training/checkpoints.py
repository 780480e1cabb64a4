"""Orbax checkpoints. One holds all that a run needs to go on, on any number of devices."""

from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import orbax.checkpoint as ocp
from jax.experimental import multihost_utils
from jaxtyping import Array, UInt

from mcts_jax import formats
from mcts_jax._base import devices
from mcts_jax._base.arrays import from_stored, to_stored
from mcts_jax._base.files import is_in_bucket
from mcts_jax.training.learner import TrainState
from mcts_jax.training.replay import Replay
from mcts_jax.training.run_folder import RunError

T = TypeVar("T")

_KEPT = 2


class RunState(NamedTuple):
    """The names of the fields below these are part of the stored format."""

    train_state: TrainState
    replay: Replay
    key: UInt[Array, " 2"]  # each generation folds its number into it


class Checkpoints:
    """Orbax marks a checkpoint as whole once every host has written its part."""

    def __init__(self, run: Path) -> None:
        self._folder = (run if is_in_bucket(run) else run.resolve()) / "checkpoints"
        options = ocp.CheckpointManagerOptions(
            preservation_policy=ocp.checkpoint_managers.LatestN(_KEPT),
            enable_async_checkpointing=False,
            cleanup_tmp_directories=True,
        )
        self._manager = ocp.CheckpointManager(self._folder, options=options)

    def save(self, state: RunState, history: list[dict[str, float]]) -> None:
        shared, replay = jax.device_get(_shared_arrays(state)), _by_name("replay", state.replay)
        record = {
            "format": formats.FORMAT,
            "checksum": formats.checksum(shared),
            "replay_checksums": _checksums_by_device(replay),
            "history": history,
        }
        items = ocp.args.Composite(
            state=ocp.args.PyTreeSave(shared | replay), record=ocp.args.JsonSave(record)
        )
        try:
            self._manager.save(len(history), args=items, force=True)
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
            raise RunError(
                f"generation {len(history)} could not be saved, and the run can be resumed from "
                f"the one before: {_first_line(error)}"
            ) from error

    def restore(self, fresh: RunState) -> tuple[RunState, list[dict[str, float]]]:
        """The latest state and its metrics, or `fresh` if nothing was saved. It uses up `fresh`."""
        generation = self._manager.latest_step()
        if generation is None:
            return fresh, []
        try:
            arrays, replay, history = self._read(generation, fresh)
        except RunError:
            raise
        except Exception as error:  # damage surfaces as whatever its reader raises
            raise RunError(
                f"the checkpoint {self._folder / str(generation)} is damaged, or is of another "
                "network. Move it away to resume from the generation before. "
                f"The cause: {_first_line(error)}"
            ) from error
        replay = replay.dealt_like(fresh.replay)
        jax.tree.map(lambda x: x.delete(), fresh.replay)
        stored = RunState(
            devices.place(_filled("student", fresh.train_state, arrays)),
            devices.place(replay, devices.SHARDED),
            devices.place(arrays["key"]),
        )
        return jax.tree.map(from_stored, stored, fresh), history

    def close(self) -> None:
        self._manager.close()

    def _read(
        self, generation: int, like: RunState
    ) -> tuple[dict[str, np.ndarray], Replay, list[Any]]:
        """Into the host's memory, whatever devices wrote it."""
        items = ocp.args.Composite(record=ocp.args.JsonRestore())
        record = self._manager.restore(generation, args=items)["record"]
        shared, replay = _shared_arrays(like), _by_name("replay", like.replay)
        names = [*shared, *formats.stored_replay_names(record, list(replay))]
        on_host = dict.fromkeys(names, ocp.RestoreArgs(restore_type=np.ndarray))
        items = ocp.args.Composite(state=ocp.args.PyTreeRestore(restore_args=on_host))
        of_replay = self._manager.restore(generation, args=items)["state"]
        arrays = {name: of_replay.pop(name) for name in shared}
        if not formats.is_intact(record, arrays, of_replay) or len(record["history"]) != generation:
            raise ValueError("its contents do not match its checksum")

        arrays |= formats.upgrade_replay(record, of_replay, list(replay))
        if arrays["key"].shape != like.key.shape:
            raise RunError(
                "the run began with another generator of random numbers: resume it with the same "
                "JAX_DEFAULT_PRNG_IMPL, such as rbg or threefry2x32"
            )
        if any(arrays[name].shape != x.shape for name, x in shared.items()) or any(
            arrays[name].shape[1:] != x.shape[1:] for name, x in replay.items()
        ):
            raise ValueError("its arrays have other shapes")
        stored = _with_whole_tables(_filled("replay", like.replay, arrays))
        return arrays, stored.numbered_over_devices(), record["history"]


def _by_name(prefix: str, part: Any) -> dict[str, Any]:
    """Without the empty arrays, which Orbax refuses."""
    leaves = jax.tree.leaves_with_path(part)
    return {_name(prefix, path): to_stored(leaf) for path, leaf in leaves if leaf.size}


def _filled(prefix: str, part: T, arrays: dict[str, np.ndarray]) -> T:
    def fill(path: tuple[Any, ...], like: Array) -> np.ndarray:
        return arrays[_name(prefix, path)] if like.size else np.zeros(like.shape, like.dtype)

    return jax.tree.map_with_path(fill, part)


def _with_whole_tables(replay: Replay) -> Replay:
    """Empty arrays were not stored, so they get as many rows as the arrays beside them."""

    def evened(table: T, rows_otherwise: int) -> T:
        rows = next((len(x) for x in jax.tree.leaves(table) if x.size), rows_otherwise)
        return jax.tree.map(lambda x: x.reshape(rows, *x.shape[1:]), table)

    training, validation = (x._replace(samples=evened(x.samples, 0)) for x in replay.queues)
    if replay.instances is None:
        return Replay(training, validation, None)
    last_row = max(int(queue.samples.game.max()) for queue in replay.queues)
    instances = evened(replay.instances, (last_row + 1) * len(training.size))
    return Replay(training, validation, instances)


def _name(prefix: str, path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr((prefix, *path), simple=True, separator=".")


def _shared_arrays(state: RunState) -> dict[str, Any]:
    """Those of which every device has a copy."""
    return _by_name("student", state.train_state) | {"key": state.key}


def _checksums_by_device(arrays: dict[str, jax.Array]) -> list[int]:
    """No host holds all of `arrays`, so each sums its own devices' parts."""
    sums = np.zeros(jax.device_count(), np.uint32)
    for device in jax.local_devices():
        part = {
            name: next(shard.data for shard in x.addressable_shards if shard.device == device)
            for name, x in arrays.items()
        }
        sums[jax.devices().index(device)] = formats.checksum(part)
    return multihost_utils.process_allgather(sums).reshape(-1, len(sums)).max(0).tolist()


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:200]
