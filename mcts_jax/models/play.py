"""How a model is played: its tuned searches, and the form in which its file holds them.

A search is stored as its choices, with all their numbers. So a later release plays the model as
this one did, whatever becomes of the defaults.
"""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

from mcts_jax import algorithms
from mcts_jax._base.pytree import PyTree, static
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.choices import backup, chance, evaluation, normalization
from mcts_jax.search.choices.backup import MaxBackup
from mcts_jax.search.choices.evaluation import ValueNetwork
from mcts_jax.search.choices.gumbel import Gumbel
from mcts_jax.search.choices.parallel import RelativeVirtualLoss
from mcts_jax.search.choices.selection import PUCT
from mcts_jax.search.choices.two_networks import TwoNetworks
from mcts_jax.search.moves.look_ahead import ROLLOUT_TEMPERATURE, LookAhead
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
# Tuned on random SameGame boards. A tree of values wants flatter priors than one of rollouts.
_PRIOR_TEMPERATURE, _FLAT_TEMPERATURE = 0.5, 1.0
_MOVES_KEPT, _VALUE_EXPLORATION = 8, 2.0
# A policy head learns to offer several good moves. A rollout that draws one needs it sharper.
_POLICY_ROLLOUT_TEMPERATURE = 0.33
_RESTART_NOISE = 0.25
# A trained policy seldom ranks the best move low, and a trained value deserves the last word.
_TRUSTING_GUMBEL = Gumbel(max_considered=4, noise_scale=0.0, value_scale=1.0, forced_playouts=2.0)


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


def look_ahead_searches(
    player: LookAhead, small: Network | None = None, *, c: float = 2.0, leaves: int = 1
) -> dict[str, Algorithm]:
    """The tree searches of a value that is also a policy. `player` says how it draws candidates."""
    priors = LookAhead(network=player.network, temperature=_PRIOR_TEMPERATURE, keep=2 * _MOVES_KEPT)
    guide = player.replace(temperature=ROLLOUT_TEMPERATURE)
    common: dict[str, Any] = {"leaves": leaves, "drop_duplicates": "auto"}
    by_rollouts = algorithms.policy_mcts(priors, guide=guide, c=c, keep_tree=True, **common)

    candidates = player.candidates and max(player.candidates, _MOVES_KEPT)
    pruned = player.replace(temperature=_FLAT_TEMPERATURE, keep=_MOVES_KEPT, candidates=candidates)
    by_values: dict[str, Any] = common | {"c": _VALUE_EXPLORATION, "backup": MaxBackup()}
    searches = {
        "policy-mcts": by_rollouts,
        "pv-mcts": algorithms.pv_mcts(pruned, **by_values),
        "gumbel": algorithms.gumbel(
            evaluator=by_rollouts.evaluator, leaves=leaves, commit="solution"
        ),
    }
    if small is not None:
        networks = (pruned.replace(network=small), pruned)
        searches["mpv-mcts"] = algorithms.mpv_mcts(*networks, keep_tree=True, **by_values)
    return searches


def policy_and_value_searches(
    network: Network, *, c: float = 2.0, leaves: int = 1, leftover_cost: float = 0.0
) -> dict[str, Algorithm]:
    """The tree searches of a network that has both heads. With one player, the best line counts."""
    evaluator = ValueNetwork(network=network, leftover_cost=leftover_cost or None)
    by_values: dict[str, Any] = {
        "leaves": leaves,
        "backup": MaxBackup(),
        "evaluator": evaluator,
        "restart_noise": _RESTART_NOISE,
    }
    guide = tempered(network, _POLICY_ROLLOUT_TEMPERATURE)
    return {
        "pv-mcts": algorithms.pv_mcts(network, c=c, **by_values),
        "gumbel": algorithms.gumbel(
            network, selection=_TRUSTING_GUMBEL, keep_tree=True, **by_values
        ),
        "policy-mcts": algorithms.policy_mcts(network, guide=guide, c=c, leaves=leaves),
    }
