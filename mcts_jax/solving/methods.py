"""The methods that have a name, and the one way from a method and a model to a search."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from mcts_jax import algorithms
from mcts_jax.environment import Environment, has_solutions, optional
from mcts_jax.environment.description import WithObservation
from mcts_jax.models.files import load_model
from mcts_jax.models.model import Model
from mcts_jax.models.play import look_ahead_searches
from mcts_jax.search.algorithm import Algorithm, fitted_to
from mcts_jax.search.moves.look_ahead import LookAhead
from mcts_jax.search.moves.network import Network, require_value, seeing_images
from mcts_jax.solvers.beam.solver import BeamSearch
from mcts_jax.solvers.greedy import GreedySolver
from mcts_jax.solvers.portfolio import Portfolio
from mcts_jax.solvers.protocol import Solver
from mcts_jax.solvers.schedules import Schedule
from mcts_jax.solvers.sequences.annealing import Annealing
from mcts_jax.solvers.sequences.nrpa import NRPA
from mcts_jax.solvers.tree.solver import PolicyPlay, TreeSearch

AnySearch: TypeAlias = Algorithm | Solver | Schedule
ModelSource: TypeAlias = Model | Network | str | Path | None


def _exploration(env: Environment) -> dict[str, Any]:
    constant = optional(env).exploration
    return {} if constant is None else {"c": constant}


def _rollout_beam(env: Environment) -> BeamSearch:
    return BeamSearch(rollout="tabu" if "tabu" in optional(env).rollout_policies else "uniform")


def _builders(env: Environment) -> list[Solver]:
    return [BeamSearch(), _rollout_beam(env), NRPA()]


def _policy_mcts(env: Environment, model: Any) -> Algorithm:
    if isinstance(model, Model) and not model.config.learns_policy:
        return look_ahead_searches(LookAhead(network=model))["policy-mcts"]
    return algorithms.policy_mcts(model, **_exploration(env))


def _mpv_mcts(env: Environment, model: Any) -> Algorithm:
    raise ValueError("mpv-mcts needs a model of two networks")  # which brings its own search


SOLVERS: dict[str, Callable[[Environment], Solver | Schedule]] = {
    "portfolio": lambda env: Portfolio(_builders(env), Annealing()),
    "greedy": lambda env: GreedySolver(),
    "beam": lambda env: BeamSearch(),
    "rollout-beam": _rollout_beam,
    "nrpa": lambda env: NRPA(),
    "annealing": lambda env: Annealing(),
}
_PLAIN_SEARCHES: dict[str, Callable[[Environment], Algorithm]] = {
    "mcts": lambda env: algorithms.mcts(**_exploration(env)),
    "tabu-mcts": lambda env: algorithms.mcts(rollout="tabu", **_exploration(env)),
    "uct": lambda env: algorithms.uct(),
    "sarsa-uct": lambda env: algorithms.sarsa_uct(),
    "sp-mcts": lambda env: algorithms.sp_mcts(),
}
# These serve a bare network, and a model that has no search of the name.
_NETWORK_SEARCHES: dict[str, Callable[[Environment, Any], Algorithm]] = {
    "gumbel": lambda env, model: algorithms.gumbel(model),
    "policy-mcts": _policy_mcts,
    "pv-mcts": lambda env, model: algorithms.pv_mcts(model),
    "mpv-mcts": _mpv_mcts,
}
NAMES = (*SOLVERS, "policy", *_PLAIN_SEARCHES, *_NETWORK_SEARCHES)
WITHOUT_NETWORK = ("annealing", *_PLAIN_SEARCHES)


class Resolved(NamedTuple):
    name: str
    search: AnySearch
    model: Any  # the one that the search plays, or None

    @property
    def model_name(self) -> str | None:
        if isinstance(self.model, Model):
            return self.model.name
        return None if self.model is None else "your own"


def resolve(
    method: str | AnySearch | None, env: Environment, model: ModelSource, *, is_timed: bool = False
) -> Resolved:
    """The search that a method means for a game. Without a `model`, it plays the game's own.

    `is_timed` tells the default that it may share a budget of seconds among several searches.
    """
    model = None if model is None else _fitting_model(model, env)
    if method is None:
        method = _default_name(env, model, is_timed)
    if isinstance(method, Algorithm):
        return Resolved("custom", method, None)
    if isinstance(method, Solver | Schedule):
        return _with_models(method, env, model)
    if not isinstance(method, str):
        raise TypeError(f"expected an Algorithm, a Solver, a schedule or a name, not {method!r}")
    if method not in NAMES:
        raise ValueError(f"there is no method {method!r}: choose from {', '.join(NAMES)}")
    if method in WITHOUT_NETWORK and model is not None:
        purpose = f", which is for {model.method}" if isinstance(model, Model) else ""
        raise ValueError(f"{method} cannot use this model{purpose}")
    if method == "portfolio" and isinstance(model, Model):
        return Resolved(method, _portfolio_of(model, env), model)
    if method in SOLVERS:
        return _with_models(SOLVERS[method](env), env, model)
    if method == "policy":
        return _policy_alone(env, _shipped_model("policy-mcts", env) if model is None else model)
    if method in _PLAIN_SEARCHES:
        return Resolved(method, _PLAIN_SEARCHES[method](env), None)
    model = _shipped_model(method, env) if model is None else model
    return Resolved(method, fitted_to(env, _network_search(method, env, model)), model)


def named_algorithm(name: str, env: Environment, model: ModelSource = None) -> Algorithm:
    """The tree search that `solve` and `evaluate.py --method` mean by a name, set for a game.

    It has the game's `exploration` constant. A model that has a search of that name plays it.

    Args:
        name: "mcts", "tabu-mcts", "uct", "sarsa-uct", "sp-mcts", "gumbel", "policy-mcts",
            "pv-mcts" or "mpv-mcts".
        env: the game.
        model: as for `solve`.

    Returns:
        An algorithm for `run_search`, `play_games`, `play_match` or `solve`.
    """
    return require_tree_search(resolve(name, env, model))


def require_tree_search(found: Resolved) -> Algorithm:
    if not isinstance(found.search, Algorithm):
        raise ValueError(f"only a tree search can play a match, and {found.name} is none")
    return found.search


def _default_name(env: Environment, model: Any, is_timed: bool) -> str:
    """The strongest method for a game, a model and a budget."""
    if isinstance(model, Model):
        # Where no game can be kept and replayed, a rollout is only a costly and noisy value.
        if not has_solutions(env):
            return next(iter(model.searches))
        # Such a game's beam ends by annealing already, with a share of the time that is tuned.
        keeps_beam = model.method == "beam" and _ships_a_model(env)
        return "portfolio" if is_timed and not keeps_beam else model.method
    if not has_solutions(env):
        return "uct" if model is None else "gumbel"
    if model is not None or _ships_a_model(env):
        return "beam"
    return "portfolio" if is_timed else "mcts"


def _ships_a_model(env: Environment) -> bool:
    shipped_model = optional(env).shipped_model
    return bool(shipped_model and shipped_model("beam"))


def _portfolio_of(model: Model, env: Environment) -> Portfolio:
    """The model's own search goes first, beside all that `solve` would try without it."""
    search = seeing_images(resolve(model.method, env, model).search)
    own = TreeSearch(algorithm=search) if isinstance(search, Algorithm) else search
    return Portfolio([own, *([] if _ships_a_model(env) else _builders(env))], Annealing())


def _policy_alone(env: Environment, model: Any) -> Resolved:
    """A model that has only a value gives priors by looking ahead."""
    if model is None:
        raise ValueError("policy needs --model, or `model` in Python: train.py makes one")
    has_policy = not isinstance(model, Model) or model.config.learns_policy
    search = algorithms.gumbel(model if has_policy else LookAhead(network=model), noise_scale=0.0)
    return Resolved("policy", PolicyPlay(algorithm=search), model)


def _network_search(name: str, env: Environment, model: Any) -> Algorithm:
    if isinstance(model, Model) and (own := model.searches.get(name)):
        return own
    if model is None and name != "gumbel":  # which can play rollouts instead
        raise ValueError(f"{name} needs --model, or `model` in Python: train.py makes one")
    if name != "policy-mcts":
        require_value(model, name)
    return _NETWORK_SEARCHES[name](env, model)


def _with_models(search: Solver | Schedule, env: Environment, model: Any) -> Resolved:
    """Gives a model to each solver that lacks a network."""
    played = []

    def with_model(solver: Solver) -> Solver:
        if getattr(solver, "network", False) is not None:
            return solver
        own = _shipped_model(solver.name, env) if model is None else model
        if own is None:
            return solver
        played.append(own)
        return solver.with_model(own)

    search = with_model(search) if isinstance(search, Solver) else search.with_solvers(with_model)
    return Resolved(search.name, search, next(iter(played), None))


def _shipped_model(method: str, env: Environment) -> Model | None:
    shipped_model = optional(env).shipped_model
    source = shipped_model and shipped_model(method)
    return _fitting_model(source, env) if source else None


def _fitting_model(source: Any, env: Environment) -> Any:
    model = load_model(source) if isinstance(source, str | Path) else source
    if not callable(model):
        raise TypeError(f"model must be a Model, a name, a path or a network, not {model!r}")
    if isinstance(model, Model):
        model.check_plays(WithObservation(model.game.get("observation"))(env))
    return model
