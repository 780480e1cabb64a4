"""A run's folder: its settings, its lock and its metrics."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from mcts_jax._files import write_whole
from mcts_jax.training.config import TrainingConfig

FORMAT = 1
MODEL_FILE = "model.safetensors"
_SETTINGS_FILE = "config.json"
_LOCK_FILE = ".lock"
_FREE_ON_RESUME = ("generations", "tensorboard")  # these change no result


class RunError(ValueError):
    """A run cannot start or go on. Its folder keeps the last good state."""


def describe_game(env: Any) -> dict[str, Any]:
    """A game's class, and those of its fields that JSON can hold."""
    description = {"name": type(env).__name__}
    for field in dataclasses.fields(env) if dataclasses.is_dataclass(env) else ():
        with contextlib.suppress(TypeError):
            description[field.name] = json.loads(json.dumps(getattr(env, field.name)))
    return description


def read_settings(folder: Path) -> tuple[dict[str, Any], TrainingConfig]:
    """The game and the configuration of the run in `folder`."""
    path = folder / _SETTINGS_FILE
    if not path.is_file():
        raise RunError(f"there is no run to resume in {folder}")
    try:
        settings = json.loads(path.read_text(encoding="utf-8"))
        if settings["format"] <= FORMAT:
            return dict(settings["game"]), TrainingConfig(**settings["training"])
    except (ValueError, TypeError, KeyError) as error:
        raise RunError(f"{path} is damaged: {error!r}") from error
    raise RunError(f"{path} has format {settings['format']}, which needs a newer mcts_jax")


def check_usable(folder: Path, game: dict[str, Any], config: TrainingConfig, resume: bool) -> None:
    """Refuses to overwrite anything, or to go on with a run under other settings."""
    if not resume:
        # A start that was killed at once may have left these behind.
        leftovers = {_LOCK_FILE, f".{_SETTINGS_FILE}.partial"}
        if folder.exists() and (folder.is_file() or {x.name for x in folder.iterdir()} - leftovers):
            raise RunError(f"{folder} is not empty: resume its run, or choose another folder")
        return
    stored_game, stored_config = read_settings(folder)
    stored, given = stored_game | vars(stored_config), game | vars(config)
    conflicts = [
        f"{name} is {stored.get(name)!r}, not {value!r}"
        for name, value in given.items()
        if stored.get(name) != value and name not in _FREE_ON_RESUME
    ]
    if conflicts:
        raise RunError(
            f"the options conflict with the run in {folder}, whose " + "; ".join(conflicts)
        )


def write_settings(folder: Path, game: dict[str, Any], config: TrainingConfig) -> None:
    settings = {"format": FORMAT, "game": game, "training": vars(config)}
    write_whole(folder / _SETTINGS_FILE, json.dumps(settings, indent=2) + "\n")


def write_metrics(folder: Path, history: list[dict[str, float]]) -> None:
    write_whole(folder / "metrics.jsonl", "".join(json.dumps(line) + "\n" for line in history))


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system frees the lock when the process ends, however it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / _LOCK_FILE).acquire(blocking=False)
    except filelock.Timeout as error:
        raise RunError(f"another process is training in {folder}") from error
    with lock:
        yield
