"""A run's folder: its settings, its lock and its metrics."""

import contextlib
import json
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import jax
import jax.numpy as jnp
import numpy as np

from mcts_jax import formats
from mcts_jax._base.files import as_json, is_in_bucket, write_whole
from mcts_jax.config.options import OPTIONS, TrainingConfig
from mcts_jax.environment import Environment, States
from mcts_jax.environment.description import is_digest
from mcts_jax.environment.state_files import load_states, save_states
from mcts_jax.environment.traced import digest

SETS = ("instances", "validation")
_OWN_PARTS = ("expert", "objective", "optimizer", *SETS)  # a network is told by its weights
_SETTINGS_FILE = "config.json"
_LOCK_FILE = ".lock"
FREE_ON_RESUME = ("generations", "minutes", "tensorboard")


class RunError(ValueError):
    """A run cannot start or go on. Its folder keeps the last good state."""


class Settings(NamedTuple):
    game: dict[str, Any]
    config: TrainingConfig
    own: list[str]  # the parts that the caller brought, and must bring again
    generator: str | None  # of JAX's random numbers, if the run has recorded it


def holds_a_run(folder: Path) -> bool:
    return (folder / _SETTINGS_FILE).is_file()


def read_settings(folder: Path) -> Settings:
    path = folder / _SETTINGS_FILE
    if not holds_a_run(folder):
        raise RunError(
            f"there is no run to resume in {folder}. To start one where there is none, use "
            '--start-or-resume, or resume="auto" in Python'
        )
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["format"] <= formats.FORMAT:
            stored = formats.upgrade_run(stored)
            config = TrainingConfig(**stored["training"] | stored.get("replaced_options", {}))
            return Settings(dict(stored["game"]), config, stored["own"], stored["generator"])
    except (ValueError, TypeError, KeyError) as error:
        raise RunError(f"{path} is damaged: {error!r}") from error
    raise RunError(f"{path} has format {stored['format']}, which needs a newer mcts_jax")


def check_usable(folder: Path, settings: Settings, resume: bool) -> None:
    """Refuses to overwrite anything, or to go on with a run under other settings."""
    if not resume:
        # A start that was killed at once may have left these behind.
        leftovers = {_LOCK_FILE, f".{_SETTINGS_FILE}.partial"}
        if folder.exists() and (folder.is_file() or {x.name for x in folder.iterdir()} - leftovers):
            raise RunError(f"{folder} is not empty: resume its run, or choose another folder")
        return
    stored, given = map(_fixed_settings, (read_settings(folder), settings))
    conflicts = [
        f"{name} holds other data"
        if is_digest(value)
        else f"{name} is {stored.get(name)!r}, not {value!r}"
        for name, value in given.items()
        if stored.get(name, value if is_digest(value) else None) != value
    ]
    if conflicts:
        raise RunError(
            f"the options conflict with the run in {folder}, whose " + "; ".join(conflicts)
        )


def _fixed_settings(settings: Settings) -> dict[str, Any]:
    options = {x: getattr(settings.config, x) for x in OPTIONS if x not in FREE_ON_RESUME}
    own = {x: "your own" if x in settings.own else "built in" for x in _OWN_PARTS}
    return {f"game's {name}": x for name, x in settings.game.items()} | options | own


def write_settings(folder: Path, settings: Settings) -> None:
    game, config, own, generator = settings
    stored = {"format": formats.FORMAT, "game": game, "training": vars(config), "own": own}
    stored["generator"] = generator
    if "network" in own:  # the option then still decides the observation and a second network
        stored["training"] = vars(config) | {"network": "own"}
        stored["replaced_options"] = {"network": config.network}
    write_whole(folder / _SETTINGS_FILE, as_json(stored, indent=2))


def keep_sets(folder: Path, sets: dict[str, States | None]) -> None:
    for name, states in sets.items():
        if states is not None and not (path := folder / f"{name}.npz").exists():
            save_states(path, states)


def kept_set(folder: Path, name: str, env: Environment, given: States | None) -> States:
    """One of the `SETS` that a run began with. The caller may have `given` it again."""
    if not (path := folder / f"{name}.npz").exists():
        return given
    kept = load_states(path, env)
    if (
        given is not None
        and len({digest(list(map(jnp.asarray, jax.tree.leaves(x)))) for x in (kept, given)}) > 1
    ):
        raise RunError(f"the run in {folder} began with other {name}, which are in {path.name}")
    return kept


def last_metrics(folder: Path, line: dict[str, float]) -> dict[str, float]:
    """With what was added to a generation's metrics after its checkpoint was written."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        written = json.loads(
            (folder / "metrics.jsonl").read_text().splitlines()[int(line["generation"]) - 1]
        )
        return {name: np.nan if x is None else x for name, x in written.items()}
    return {}


def write_metrics(folder: Path, history: list[dict[str, float]]) -> None:
    write_whole(folder / "metrics.jsonl", "".join(as_json(line) for line in history))


@contextlib.contextmanager
def locked(folder: Path, wait_seconds: float = 0) -> Iterator[Callable[[], None]]:
    """Keeps other processes from writing to the run. What it gives is due before each write.

    The system frees its lock when the process ends, however it ends. A bucket has no such lock, nor
    have some shared disks, and no one can tell there whether the owner is alive. So the newest
    process takes the run over, and an older one stops before it writes again.
    """
    folder.mkdir(parents=True, exist_ok=True)
    path, owner = folder / _LOCK_FILE, uuid.uuid4().hex

    def check_owner() -> None:
        if path.read_text() != owner:
            raise RunError(f"another process has taken over the run in {folder}")

    if is_in_bucket(folder) or not _has_system_locks(folder):
        write_whole(path, owner)
        yield check_owner
        return
    try:
        lock = filelock.FileLock(path).acquire(timeout=wait_seconds)
    except filelock.Timeout as error:
        raise RunError(f"another process is training in {folder}") from error
    with lock:
        yield lambda: None


def _has_system_locks(folder: Path) -> bool:
    """Without them, `filelock` would take a dead process's file for a lock."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX)
        except OSError:
            return False
    return True
