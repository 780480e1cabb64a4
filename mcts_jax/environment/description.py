"""How files describe a game, and how a game is set to show a model's observation."""

import contextlib
import dataclasses
import json
from typing import Any

from mcts_jax.environment.protocol import Environment


def describe_game(env: Any) -> dict[str, Any]:
    """A game's class, and those of its fields that JSON can hold."""
    description = {"name": type(env).__name__}
    for field in _fields(env).values():
        with contextlib.suppress(TypeError):
            description[field.name] = json.loads(json.dumps(getattr(env, field.name)))
    return description


def has_chosen_observation(env: Any) -> bool:
    """Whether the game was given another observation than its default."""
    field = _fields(env).get("observation")
    return field is not None and env.observation not in (None, field.default)


def has_choice_of_observations(env: Any) -> bool:
    return "observation" in _fields(env)


@dataclasses.dataclass(frozen=True)
class WithObservation:
    """A function that sets a game's field `observation`, if it has one. Equal ones share code."""

    observation: Any

    def __call__(self, env: Any) -> Environment:
        if not isinstance(self.observation, str) or "observation" not in _fields(env):
            return env
        if env.observation == self.observation:
            return env
        if hasattr(env, "with_observation"):  # an adapter cannot be made again from its fields
            return env.with_observation(self.observation)
        return dataclasses.replace(env, observation=self.observation)


def _fields(env: Any) -> dict[str, dataclasses.Field]:
    return {x.name: x for x in dataclasses.fields(env)} if dataclasses.is_dataclass(env) else {}
