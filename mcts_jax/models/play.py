"""How a model is played, and the form in which its file holds that.

A search is stored as its choices, with all their numbers. So a later release plays the model as
this one did, whatever becomes of the defaults.
"""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

from mcts_jax._base.pytree import PyTree, static
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.choices import backup, chance, evaluation, normalization
from mcts_jax.search.choices.gumbel import Gumbel
from mcts_jax.search.choices.parallel import RelativeVirtualLoss
from mcts_jax.search.choices.selection import PUCT
from mcts_jax.search.choices.two_networks import TwoNetworks
from mcts_jax.search.moves.look_ahead import LookAhead
from mcts_jax.search.moves.network import Network, tempered

# These names and their fields are part of the stored format.
_CLASSES: dict[str, Callable[..., Any]] = {
    "Algorithm": Algorithm,
    "PUCT": PUCT,
    "Gumbel": Gumbel,
    "MaxMin": normalization.MaxMin,
    "CompletedQ": normalization.CompletedQ,
    "Rollouts": evaluation.Rollouts,
    "ValueNetwork": evaluation.ValueNetwork,
    "TwoNetworks": TwoNetworks,
    "Backup": backup.Backup,
    "MaxBackup": backup.MaxBackup,
    "RelativeVirtualLoss": RelativeVirtualLoss,
    "ClosedLoop": chance.ClosedLoop,
    "LookAhead": LookAhead,
    "Tempered": tempered,
}


class Play(NamedTuple):
    method: str  # the name of the method that plays the model by default
    searches: dict[str, Algorithm]  # by name; the first is the one that it was trained for
    look_ahead: LookAhead | None = None  # if it was trained to try only some moves


class _Placeholder(PyTree):
    """Stands for one of a model's networks."""

    network_number: int = static()

    def __call__(self, observations: Any) -> Any:
        raise TypeError("a stored search was called before its model's network was put in")


def describe_play(make: Callable[[Network, Network], Play]) -> str:
    """As JSON. `make` takes the main and the small network."""

    def describe(part: Any) -> dict[str, Any]:
        is_network = isinstance(part, _Placeholder)
        return vars(part) if is_network else {"class": type(part).__name__} | vars(part)

    play = make(_Placeholder(network_number=0), _Placeholder(network_number=1))
    return json.dumps(play._asdict(), default=describe)


def rebuild_play(description: str, networks: tuple[Network, Network | None]) -> Play:
    def rebuild(fields: dict[str, Any]) -> Any:
        if "network_number" in fields:
            return networks[fields["network_number"]]
        return _CLASSES[fields.pop("class")](**fields) if "class" in fields else fields

    return Play(**json.loads(description, object_hook=rebuild))
