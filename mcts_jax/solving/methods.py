"""From a caller's `method` and `model` to a search that is ready to run."""

import functools
from pathlib import Path
from typing import Any

from mcts_jax import environment
from mcts_jax._base.warnings import warn_unused
from mcts_jax.environment import Environment
from mcts_jax.models.files import load_model
from mcts_jax.models.model import Model
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.moves.heuristic import Heuristic, as_network
from mcts_jax.search.moves.network import Network
from mcts_jax.solvers import names
from mcts_jax.solvers.playing import Playing
from mcts_jax.solvers.protocol import Solver
from mcts_jax.solvers.schedules import Schedule, ThenImproved, as_schedule
from mcts_jax.solvers.tree.solver import TreeSearch


class Models:
    """Gives each method the caller's model, or else the one that the game ships for it."""

    def __init__(self, env: Environment, model: Model | Network | str | Path | None) -> None:
        self._env, self.was_asked, self.has_given_one = env, False, model is not None
        self.given = None if model is None else self._playing(model)
        self._shipped = functools.cache(self._playing)

    def __call__(self, method: str) -> Playing | None:
        self.was_asked = True
        shipped_model = environment.optional(self._env).shipped_model
        if self.given is not None or shipped_model is None:
            return self.given
        source = shipped_model(method)
        self.has_given_one |= bool(source)
        return self._shipped(source) if source else None

    def require_use_by(self, name: str) -> None:
        if self.given is not None and not names.row_of(name).reads_network:
            purpose = f", which is for {self.given.method}" if self.given.method else ""
            raise ValueError(f"{name} cannot use this model{purpose}")

    def _playing(self, model: Any) -> Playing:
        if isinstance(model, str | Path):
            model = load_model(model)
        if not callable(model):
            raise TypeError(f"model must be a Model, a name, a path or a network, not {model!r}")
        if not isinstance(model, Model):
            return Playing.of_bare(model)
        model._view(self._env)  # which refuses a model of another game
        return model._playing()


def named_algorithm(
    name: str, env: Environment, model: Model | Network | str | Path | None = None
) -> Algorithm:
    """The tree search that `solve` and `evaluate.py --method` mean by a name, set for a game.

    It has the game's `exploration` constant. A model plays its own method with the settings that it
    was trained with.

    Args:
        name: "mcts", "tabu-mcts", "uct", "sarsa-uct", "sp-mcts", "gumbel", "policy-mcts",
            "pv-mcts" or "mpv-mcts".
        env: the game.
        model: as for `solve`.

    Returns:
        An algorithm for `run_search`, `play_games`, `play_match` or `solve`.
    """
    models = Models(env, model)
    models.require_use_by(name)
    return names.algorithm_of(name, env, models)


def schedule_for(
    env: Environment,
    method: Any,
    model: Any,
    heuristic: Heuristic | None,
    *,
    is_timed: bool,
    leaves: int | None,
) -> tuple[Schedule, str]:
    """What `solve` runs, and its name."""
    if heuristic is not None and model is not None:
        raise ValueError("give a model or a heuristic, not both")
    given = "model" if heuristic is None else "heuristic"
    model = model if heuristic is None else as_network(heuristic)
    if isinstance(method, Algorithm):
        if model is not None:
            warn_unused(given, "an Algorithm brings its own networks", stacklevel=4)
        return as_schedule(TreeSearch(algorithm=method, leaves=leaves)), "custom"
    models = Models(env, model)
    if is_default := method is None:
        method = names.default_name(env, models.given, may_share_time=is_timed and leaves is None)
    if isinstance(method, str):
        models.require_use_by(method)
        if leaves is not None and names.row_of(method).algorithm is None:
            warn_unused("leaves", f"{method} has no tree", stacklevel=4)
        search = names.method_of(method, env, models, leaves)
        improver = names.row_of(method).improver(env) if is_timed else None
        schedule = as_schedule(search) if improver is None else ThenImproved(search, improver)
        plays_no_model = heuristic is not None or not models.has_given_one
        if is_default and plays_no_model and environment.has_solutions(env):
            schedule = schedule._after_greedy_play()
        return schedule, method
    if not isinstance(method, Solver | Schedule):
        raise TypeError(f"expected an Algorithm, a Solver, a schedule or a name, not {method!r}")
    schedule = as_schedule(method)._with_models(models)
    if model is not None and not models.was_asked:
        warn_unused(given, f"{method.name} takes no network, or already has its own", stacklevel=4)
    if leaves is not None:
        warn_unused("leaves", "a solver has its own options", stacklevel=4)
    return schedule, method.name
