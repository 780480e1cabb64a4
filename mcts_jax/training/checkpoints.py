"""Orbax checkpoints. One holds all that a run needs to go on, on any number of devices."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import orbax.checkpoint as ocp
from jaxtyping import Array, UInt

from mcts_jax import _devices as devices
from mcts_jax._arrays import checksum, from_stored, to_stored
from mcts_jax.training.learner import TrainState
from mcts_jax.training.replay import Replay
from mcts_jax.training.run_folder import FORMAT, RunError

_KEPT = 2
_STORED_NAMES = ("student", "replay", "key")  # of the fields of `RunState`


class RunState(NamedTuple):
    """The names of the fields below these are part of the stored format."""

    train_state: TrainState
    replay: Replay
    key: UInt[Array, " 2"]  # each generation folds its number into it


def _by_name(state: RunState) -> dict[str, Any]:
    """In the order of the leaves."""
    return {
        jax.tree_util.keystr((name, *path), simple=True, separator="."): to_stored(leaf)
        for name, part in zip(_STORED_NAMES, state, strict=True)
        for path, leaf in jax.tree.leaves_with_path(part)
    }


class Checkpoints:
    """Orbax writes to a temporary folder and renames it, so a checkpoint is whole or absent."""

    def __init__(self, run: Path) -> None:
        self._folder = (run / "checkpoints").resolve()
        options = ocp.CheckpointManagerOptions(
            max_to_keep=_KEPT, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._manager = ocp.CheckpointManager(self._folder, options=options)

    def save(self, state: RunState, history: list[dict[str, float]]) -> None:
        arrays = jax.device_get(_by_name(state))
        record = {"format": FORMAT, "checksum": checksum(arrays), "history": history}
        items = ocp.args.Composite(
            state=ocp.args.StandardSave(arrays), record=ocp.args.JsonSave(record)
        )
        try:
            self._manager.save(len(history), args=items, force=True)
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
            raise RunError(
                f"generation {len(history)} could not be saved, and the run can be resumed from "
                f"the one before: {_first_line(error)}"
            ) from error

    def restore(self, fresh: RunState) -> tuple[RunState, list[dict[str, float]]]:
        """The latest state and its metrics, or `fresh` if nothing was saved."""
        generation = self._manager.latest_step()
        if generation is None:
            return fresh, []
        path, blank = self._folder / str(generation), jax.device_get(_by_name(fresh))
        try:
            items = ocp.args.Composite(
                state=ocp.args.StandardRestore(blank), record=ocp.args.JsonRestore()
            )
            restored = self._manager.restore(generation, args=items)
            arrays, record = restored["state"], restored["record"]
            if checksum(arrays) != record["checksum"] or len(record["history"]) != generation:
                raise ValueError("its contents do not match its checksum")
        except Exception as error:  # damage surfaces as whatever its reader raises
            raise RunError(
                f"the checkpoint {path} is damaged, or is of another network. Move it away to "
                f"resume from the generation before. The cause: {_first_line(error)}"
            ) from error
        leaves, structure = jax.tree.flatten(fresh)
        stored = [devices.place(arrays[name]) for name in _by_name(fresh)]
        leaves = list(map(from_stored, stored, leaves))
        return jax.tree.unflatten(structure, leaves), record["history"]

    def close(self) -> None:
        self._manager.close()


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:200]
