"""How a model is played, in a form that its file holds.

A search is stored as its choices, by their public names and with all their numbers. So a later
release plays the model as this one did, whatever becomes of the defaults.
"""

import dataclasses
import json
from typing import Any

from mcts_jax._base.pytree import PyTree, static
from mcts_jax.recipes.recipe import Recipe, playing_of
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.choices import (
    backup,
    chance,
    evaluation,
    gumbel,
    normalization,
    parallel,
    selection,
    two_networks,
)
from mcts_jax.search.moves.look_ahead import LookAhead
from mcts_jax.search.moves.network import Network, tempered
from mcts_jax.solvers.playing import Playing

_MODULES = (backup, chance, evaluation, gumbel, normalization, parallel, selection, two_networks)
_CLASSES: dict[str, Any] = {
    "Algorithm": Algorithm,
    "LookAhead": LookAhead,
    "Tempered": tempered,
} | {
    name: x
    for module in _MODULES
    for name, x in vars(module).items()
    if dataclasses.is_dataclass(x)
}


class _Placeholder(PyTree):
    """Stands for one of the model's networks."""

    number: int = static()

    def __call__(self, observations: Any) -> Any:
        raise TypeError("a stored search was called before its model's network was put in")


def describe_play(recipe: Recipe) -> str:
    """As JSON."""

    def describe(part: Any) -> dict[str, Any]:
        if isinstance(part, _Placeholder):
            return {"network_number": part.number}
        return {"class": type(part).__name__} | vars(part)

    small = _Placeholder(number=1) if recipe.method._small_size else None
    playing = playing_of(recipe, _Placeholder(number=0), small)
    return json.dumps(playing._asdict(), default=describe)


def rebuild_play(description: str, networks: tuple[Network, Network | None]) -> Playing:
    def rebuild(fields: dict[str, Any]) -> Any:
        if "network_number" in fields:
            return networks[fields["network_number"]]
        return _CLASSES[fields.pop("class")](**fields) if "class" in fields else fields

    return Playing(**json.loads(description, object_hook=rebuild))
