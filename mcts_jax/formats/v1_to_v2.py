"""Format 2 added options, parts of the user's own, and a value scale that is learnt."""

from typing import Any

_NEW_OPTIONS = {
    "preset": "",
    "observation": "",
    "prior_temperature": 1.0,
    "trace_decay": 0.9,
    "leftover_cost": 0.0,
    "candidates": 0,
    "two_networks": False,
    "expert": "",
    "expert_model": "",
    "curriculum": "",
    "stage_generations": 5,
}


def run(settings: dict[str, Any]) -> dict[str, Any]:
    return settings | {"training": _NEW_OPTIONS | settings["training"], "own": []}


def model(about: dict[str, Any]) -> dict[str, Any]:
    return about | {"training": _NEW_OPTIONS | about["training"], "learnt_scale": 1.0}
