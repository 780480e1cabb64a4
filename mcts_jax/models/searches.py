"""The tree searches that are tuned for a network which has learnt without a tree."""

from typing import Any

from mcts_jax import algorithms
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.choices.backup import MaxBackup
from mcts_jax.search.choices.evaluation import ValueNetwork
from mcts_jax.search.moves.look_ahead import ROLLOUT_TEMPERATURE, LookAhead
from mcts_jax.search.moves.network import Network, tempered

# Tuned on random SameGame boards. A tree of values wants flatter priors than one of rollouts.
_PRIOR_TEMPERATURE, _FLAT_TEMPERATURE = 0.5, 1.0
_MOVES_KEPT, _VALUE_EXPLORATION = 8, 2.0
# A policy head learns to offer several good moves. A rollout that draws one needs it sharper.
_POLICY_ROLLOUT_TEMPERATURE = 0.33
_RESTART_NOISE = 0.25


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
        "gumbel": algorithms.gumbel(network, noise_scale=0.0, keep_tree=True, **by_values),
        "policy-mcts": algorithms.policy_mcts(network, guide=guide, c=c, leaves=leaves),
    }
