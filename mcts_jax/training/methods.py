"""The methods of training: what plays the games, and which searches the model then has."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mcts_jax import algorithms
from mcts_jax.config.options import GUIDES, TrainingConfig
from mcts_jax.environment import Environment, has_solutions
from mcts_jax.models.play import Play, look_ahead_searches, policy_and_value_searches
from mcts_jax.search.algorithm import Algorithm, fitted_to
from mcts_jax.search.choices.backup import MaxBackup
from mcts_jax.search.choices.selection import PUCT
from mcts_jax.search.moves.look_ahead import ROLLOUT_TEMPERATURE, LookAhead
from mcts_jax.search.moves.network import Network, tempered
from mcts_jax.solvers.expert import Expert, GreedyPlay
from mcts_jax.solvers.policy_improvement import PolicyImprovement

_USUAL_CANDIDATES = 4  # of policy iteration


class Method(NamedTuple):
    plays_as: str  # the method of `solve` that its models play by default
    searches: Callable[[TrainingConfig, Any, Any], dict[str, Algorithm]]  # of the two networks
    policy_target: str  # unless the options name another
    options: tuple[str, ...]  # those that it reads, of the ones that not every method reads
    # What plays its games, if its first search does not. It takes the network, and how many
    # opening moves are sampled.
    expert: Callable[[TrainingConfig, Network, Any], Expert] | None = None


def _gumbel(config: TrainingConfig, network: Any, small: Any) -> dict[str, Algorithm]:
    return {"gumbel": _most_visited(config, network)}


def _alphazero(config: TrainingConfig, network: Any, small: Any) -> dict[str, Algorithm]:
    return {"pv-mcts": _most_visited(config, network)}


def _most_visited(config: TrainingConfig, network: Any) -> Algorithm:
    return _pv_mcts(config, network, None)["pv-mcts"].replace(commit="visits", keep_tree=False)


def _pv_mcts(config: TrainingConfig, network: Any, small: Any) -> dict[str, Algorithm]:
    network = tempered(network, config.prior_temperature)
    search = algorithms.pv_mcts(network, leaves=config.leaves)
    return {"pv-mcts": _with_leftover_cost(config, _selecting(config, search))}


def _policy_mcts(config: TrainingConfig, network: Any, small: Any) -> dict[str, Algorithm]:
    search = algorithms.policy_mcts(
        tempered(network, config.prior_temperature),
        rollout=_game_rollout(config),
        guide=dict(zip(GUIDES, (network, small), strict=True)).get(config.rollout),
        leaves=config.leaves,
    )
    return {"policy-mcts": _selecting(config, search)}


def _mpv_mcts(config: TrainingConfig, network: Any, small: Any) -> dict[str, Algorithm]:
    small, large = (tempered(x, config.prior_temperature) for x in (small, network))
    search = algorithms.mpv_mcts(small, large, large_share=config.large_share, leaves=config.leaves)
    return {"mpv-mcts": _with_leftover_cost(config, _selecting(config, search))}


def _beam(config: TrainingConfig, network: Any, small: Any) -> dict[str, Algorithm]:
    return {"pv-mcts": algorithms.pv_mcts(network, c=config.exploration, leaves=config.leaves)}


def _look_ahead(config: TrainingConfig, network: Any, small: Any) -> dict[str, Algorithm]:
    player, small = _greedy_player(config, network), small if config.two_networks else None
    return look_ahead_searches(player, small, c=config.exploration, leaves=config.leaves)


def _policy_iteration(config: TrainingConfig, network: Any, small: Any) -> dict[str, Algorithm]:
    return policy_and_value_searches(
        network, c=config.exploration, leaves=config.leaves, leftover_cost=config.leftover_cost
    )


def _greedy_player(config: TrainingConfig, network: Network) -> LookAhead:
    if config.method != "look-ahead" or not config.candidates:
        return LookAhead(network=network, temperature=0.0)
    return LookAhead(
        network=network, temperature=0.0, candidates=config.candidates, policy=config.rollout
    )


def greedy_play(config: TrainingConfig, network: Network, sampled_moves: Any) -> Expert:
    is_sampling = config.method == "look-ahead"
    return GreedyPlay(_greedy_player(config, network), sampled_moves if is_sampling else None)


def _policy_improvement(config: TrainingConfig, network: Network, sampled_moves: Any) -> Expert:
    return PolicyImprovement(network, config.candidates or _USUAL_CANDIDATES, config.leftover_cost)


_OF_TREES = (
    *("policy_target", "prior_temperature", "max_considered", "sampled_moves"),
    *("jump_start_simulations", "rollout", "backup"),
)
_OF_VALUES = ("value_weight", "w_under", "w_over", "value_scale", "trace_decay", "leftover_cost")
_OF_PUCT = ("exploration", "dirichlet_alpha", "dirichlet_fraction")
_OF_VALUE_TREES = (*_OF_TREES, *_OF_VALUES, "value_target")
_OF_GREEDY_PLAY = (*_OF_VALUES, "exploration")
_OF_LOOK_AHEAD = (*_OF_GREEDY_PLAY, "candidates", "rollout", "two_networks", "sampled_moves")

METHODS = {
    "gumbel": Method("gumbel", _gumbel, "improved", _OF_VALUE_TREES),
    "policy-mcts": Method("policy-mcts", _policy_mcts, "best", (*_OF_TREES, *_OF_PUCT, "commit")),
    "pv-mcts": Method("pv-mcts", _pv_mcts, "best", (*_OF_VALUE_TREES, *_OF_PUCT)),
    "alphazero": Method("pv-mcts", _alphazero, "visits", (*_OF_VALUE_TREES, *_OF_PUCT)),
    "mpv-mcts": Method(
        "mpv-mcts", _mpv_mcts, "visits", (*_OF_VALUE_TREES, *_OF_PUCT, "large_share")
    ),
    "beam": Method("beam", _beam, "best", _OF_GREEDY_PLAY, greedy_play),
    "look-ahead": Method("policy-mcts", _look_ahead, "best", _OF_LOOK_AHEAD, greedy_play),
    "policy-iteration": Method(
        "policy-mcts",
        _policy_iteration,
        "improved",
        (*_OF_GREEDY_PLAY, "candidates"),
        _policy_improvement,
    ),
}


def play_of(env: Environment, config: TrainingConfig, network: Any, small: Any) -> Play:
    """How the networks that these options train are played."""
    method, player = METHODS[config.method], _greedy_player(config, network)
    searches = method.searches(config, network, small)
    if config.backup == "max" and config.learns_policy and config.method in ("gumbel", "pv-mcts"):
        searches |= _policy_iteration(config, network, small)  # they suit a larger budget
    searches = {name: fitted_to(env, search) for name, search in searches.items()}
    return Play(
        method=method.plays_as if has_solutions(env) else next(iter(searches)),
        searches=searches,
        look_ahead=player.replace(temperature=ROLLOUT_TEMPERATURE) if player.candidates else None,
    )


def training_search(
    env: Environment, config: TrainingConfig, network: Any, small: Any
) -> Algorithm:
    """The tree search that the networks are trained for, without noise."""
    search, *_ = METHODS[config.method].searches(config, network, small).values()
    return fitted_to(env, search)


def policy_target(config: TrainingConfig) -> Any:
    method = METHODS[config.method]
    return ("policy_target" in method.options and config.policy_target) or method.policy_target


def selects_by_gumbel(config: TrainingConfig) -> bool:
    learns_improved = config.learns_policy and policy_target(config) == "improved"
    return config.method == "gumbel" or learns_improved


def starts_by_plain_search(config: TrainingConfig, *, has_expert: bool) -> bool:
    """Policy-MCTS starts from the uniform policy, and any tree method may start with a jump."""
    is_asked = config.jump_start_simulations > 0 or config.method == "policy-mcts"
    is_free = not config.start_from and not has_expert
    return is_asked and is_free and METHODS[config.method].expert is None


def plain_search(config: TrainingConfig) -> Algorithm:
    """The search of a generation that has no network yet."""
    plain = algorithms.mcts(rollout=_game_rollout(config), leaves=config.leaves)
    return exploring(config, _selecting(config, plain), 1.0)


def exploring(config: TrainingConfig, search: Algorithm, noise: Any) -> Algorithm:
    """A tree method's search as it plays in a run, with its root noise scaled by `noise`."""
    if selects_by_gumbel(config):
        selection = search.selection.replace(noise_scale=noise)
    else:
        fraction = noise * config.dirichlet_fraction
        alpha = config.dirichlet_alpha
        selection = search.selection.replace(dirichlet_alpha=alpha, dirichlet_fraction=fraction)
    commit = config.commit if config.method == "policy-mcts" else search.commit
    return search.replace(selection=selection, commit=commit)


def _selecting(config: TrainingConfig, search: Algorithm) -> Algorithm:
    """With the selection rule and the backup of a tree method, and without noise."""
    if config.backup == "max":
        search = search.replace(backup=MaxBackup())
    if not selects_by_gumbel(config):
        return search.replace(selection=PUCT(c=config.exploration, dirichlet_fraction=0.0))
    gumbel = algorithms.gumbel(max_considered=config.max_considered, noise_scale=0.0)
    return search.replace(selection=gumbel.selection, normalization=gumbel.normalization)


def _with_leftover_cost(config: TrainingConfig, search: Algorithm) -> Algorithm:
    evaluator = search.evaluator.replace(leftover_cost=config.leftover_cost or None)
    return search.replace(evaluator=evaluator)


def _game_rollout(config: TrainingConfig) -> str:
    return "uniform" if config.has_guide else config.rollout
