"""Brings what any release has stored into the newest format, which is all that the rest knows.

Each step works on plain dicts and NumPy arrays, and states every value that it needs. So no file
depends on a default or a class of today's. A step is never edited once it has been released.
"""

import json
import zlib
from typing import Any

import numpy as np

from mcts_jax.formats import v1_to_v2, v2_to_v3, v3_to_v4

FORMAT = 4  # of runs, checkpoints and models
RESULT_FORMAT = 1

_STEPS = (v1_to_v2, v2_to_v3, v3_to_v4)


def checksum(arrays: dict[str, Any]) -> int:
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(np.asarray(arrays[name]).tobytes(), total)
    return total


def model_checksum(about: dict[str, Any], weights: dict[str, Any]) -> int:
    """From format 4 on it covers the description too, which decides what the weights mean."""
    if about["format"] < 4:
        return checksum(weights)
    description = json.dumps(about | {"checksum": None}, sort_keys=True)
    return zlib.crc32(description.encode(), checksum(weights))


def upgrade_model(about: dict[str, Any]) -> dict[str, Any]:
    """`about` is the description in a model's file."""
    for step in _STEPS[about["format"] - 1 :]:
        about = step.model(about)
    return about | {"format": FORMAT}


def upgrade_run(settings: dict[str, Any]) -> dict[str, Any]:
    """`settings` are the contents of a run's config.json."""
    for step in _STEPS[settings["format"] - 1 :]:
        settings = step.run(settings)
    return settings | {"format": FORMAT}


def stored_replay_names(record: dict[str, Any], names: list[str]) -> list[str]:
    """The arrays that a checkpoint holds of a replay whose arrays have these `names` today."""
    return v2_to_v3.old_replay_names(names) if record["format"] < 3 else names


def is_intact(record: dict[str, Any], shared: dict[str, Any], replay: dict[str, Any]) -> bool:
    """Whether a checkpoint's arrays match its sums. Each device has summed its part of `replay`."""
    if record["format"] < 2:
        return checksum(shared | replay) == record["checksum"]
    sums = record["replay_checksums"]
    parts = [
        {name: np.split(array, len(sums))[device] for name, array in replay.items()}
        for device in range(len(sums))
    ]
    return checksum(shared) == record["checksum"] and list(map(checksum, parts)) == sums


def upgrade_replay(
    record: dict[str, Any], replay: dict[str, np.ndarray], names: list[str]
) -> dict[str, np.ndarray]:
    """A checkpoint's replay, as the arrays that have these `names` today."""
    return v2_to_v3.replay(replay, names) if record["format"] < 3 else replay
