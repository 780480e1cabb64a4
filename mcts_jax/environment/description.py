"""How files describe a game, and how a game is set to show a model's observation."""

import dataclasses
import json
from typing import Any

from mcts_jax.environment.protocol import Environment
from mcts_jax.environment.traced import attributes, digest

_DIGEST = "digest"


def describe_game(env: Any) -> dict[str, Any]:
    """A game's class and fields. What no file can give back to it is known by its digest."""
    description: dict[str, Any] = {"name": type(env).__name__}
    if not dataclasses.is_dataclass(env):
        return {name: {_DIGEST: digest(x)} for name, x in attributes(env).items()} | description
    for name in _fields(env):
        try:
            description[name] = json.loads(json.dumps(getattr(env, name)))
        except TypeError:
            description[name] = {_DIGEST: digest(getattr(env, name))}
    return description


def is_digest(field: Any) -> bool:
    return isinstance(field, dict) and _DIGEST in field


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
