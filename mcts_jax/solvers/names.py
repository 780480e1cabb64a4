"""The one table of the methods that have a name.

It imports JAX only when it makes a method, so that the commands' help is quick.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import mcts_jax as mj

if TYPE_CHECKING:
    from mcts_jax.solvers.playing import Playing, PlayingFor


class Named(NamedTuple):
    """A row has one of the two functions."""

    algorithm: "Callable[[Any, Playing | None], mj.Algorithm] | None" = (
        None  # of a game and a model
    )
    method: Callable[[Any], Any] | None = None  # a solver or a schedule for a game, with no model
    improver: Callable[[Any], Any] = lambda env: None  # a solver that has the last of the seconds
    reads_network: bool = True
    can_teach: bool = True  # whether it can be a training run's expert
    teaches_by_network: bool = True  # whether it then asks the network that is being trained


def _plain(make: Callable[[Any], "mj.Algorithm"]) -> Named:
    return Named(algorithm=lambda env, _: make(env), reads_network=False)


def _members(env: Any) -> "mj.OptionalMembers":
    from mcts_jax.environment import optional

    return optional(env)


def _exploration(env: Any) -> dict[str, Any]:
    constant = _members(env).exploration
    return {} if constant is None else {"c": constant}


def _given(name: str, playing: "Playing | None") -> "Playing":
    if playing is None:
        raise ValueError(f"{name} needs --model, or `model` in Python: train.py makes one")
    return playing


def _value(name: str, playing: "Playing | None") -> Any:
    playing = _given(name, playing)
    playing.require_value(name)
    return playing.network


def _policy_mcts(env: Any, playing: "Playing | None") -> "mj.Algorithm":
    from mcts_jax.solvers.playing import look_ahead_searches

    playing = _given("policy-mcts", playing)
    if playing.has_policy:
        return mj.algorithms.policy_mcts(playing.network, **_exploration(env))
    return look_ahead_searches(mj.LookAhead(network=playing.network))["policy-mcts"]


def _mpv_mcts(env: Any, playing: "Playing | None") -> "mj.Algorithm":
    _value("mpv-mcts", playing)
    raise ValueError("mpv-mcts needs a model of two networks")  # which brings its own search


def _rollout_beam(env: Any) -> "mj.BeamSearch":
    return mj.BeamSearch(rollout="tabu" if "tabu" in _members(env).rollout_policies else "uniform")


def _greedy(env: Any) -> "mj.Solver":
    from mcts_jax.solvers.greedy import GreedySolver

    return GreedySolver()


def _annealing(env: Any) -> "mj.Annealing":
    return mj.Annealing(temperature=_members(env).annealing_temperature)


def _own_annealing(env: Any) -> "mj.Annealing | None":
    return _annealing(env) if _members(env).edit_games else None


def _portfolio(env: Any) -> "mj.Portfolio":
    return mj.Portfolio([mj.BeamSearch(), _rollout_beam(env), mj.NRPA()], _annealing(env))


METHODS = {
    "portfolio": Named(method=_portfolio, can_teach=False),
    "greedy": Named(method=_greedy),
    "beam": Named(method=lambda env: mj.BeamSearch(), improver=_own_annealing),
    "rollout-beam": Named(method=_rollout_beam, teaches_by_network=False),
    "nrpa": Named(method=lambda env: mj.NRPA()),
    "annealing": Named(method=_annealing, reads_network=False),
    "mcts": _plain(lambda env: mj.algorithms.mcts(**_exploration(env))),
    "tabu-mcts": _plain(lambda env: mj.algorithms.mcts(rollout="tabu", **_exploration(env))),
    "uct": _plain(lambda env: mj.algorithms.uct()),
    "gumbel": Named(
        lambda env, playing: mj.algorithms.gumbel(playing and _value("gumbel", playing))
    ),
    "policy-mcts": Named(_policy_mcts),
    "pv-mcts": Named(lambda env, playing: mj.algorithms.pv_mcts(_value("pv-mcts", playing))),
    "mpv-mcts": Named(_mpv_mcts),
    "sarsa-uct": _plain(lambda env: mj.algorithms.sarsa_uct()),
    "sp-mcts": _plain(lambda env: mj.algorithms.sp_mcts()),
}


def row_of(name: str) -> Named:
    if name not in METHODS:
        raise ValueError(f"there is no method {name!r}: choose from {', '.join(METHODS)}")
    return METHODS[name]


def default_name(env: Any, playing: "Playing | None", *, may_share_time: bool) -> str:
    """The strongest method for a game, a model and a budget."""
    from mcts_jax.environment import has_solutions

    if playing is not None and playing.method is not None:
        # Where no game can be kept and replayed, a rollout is only a costly and noisy value.
        return playing.method if has_solutions(env) else next(iter(playing.searches))
    if not has_solutions(env):
        return "uct" if playing is None else "gumbel"
    shipped_model = _members(env).shipped_model
    if playing is not None or (shipped_model and shipped_model("beam")):
        return "beam"
    return "portfolio" if may_share_time else "mcts"


def algorithm_of(name: str, env: Any, playing_for: "PlayingFor") -> "mj.Algorithm":
    """A model that has its own settings for the search brings them."""
    from mcts_jax.search.combinations import fitted_to

    row = row_of(name)
    if row.algorithm is None:
        raise ValueError(f"{name} is not a tree search, and only a tree search can play a match")
    playing = playing_for(name) if row.reads_network else None
    own = playing.searches.get(name) if playing else None
    return fitted_to(env, own or row.algorithm(env, playing))


def method_of(name: str, env: Any, playing_for: "PlayingFor", leaves: int | None = None) -> Any:
    """The solver or the schedule that a name stands for."""
    if make := row_of(name).method:
        return make(env)._with_models(playing_for)
    return mj.TreeSearch(algorithm=algorithm_of(name, env, playing_for), leaves=leaves)
