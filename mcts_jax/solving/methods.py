"""The methods that have a name, and the model that each plays."""

from pathlib import Path
from typing import Any

from mcts_jax import algorithms, environment
from mcts_jax._defaults import METHODS, WITHOUT_NETWORK
from mcts_jax.environment import Environment
from mcts_jax.models.files import load_model
from mcts_jax.models.model import Model
from mcts_jax.recipes.methods import LookAhead as LookAheadMethod
from mcts_jax.recipes.recipe import Recipe, search_of
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.network import Network, as_pytree
from mcts_jax.search.run import fitted_to

_NEEDS_NETWORK = ("policy-mcts", "pv-mcts", "mpv-mcts")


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
    if name == "beam":
        raise ValueError("beam search is no tree search, and plays no match")
    name, model = resolve(env, name, model)
    search = _without_network(name, env) if model is None else _with_network(name, env, model)
    return fitted_to(env, search)


def resolve(env: Environment, method: str | None, model: Any) -> tuple[str, Model | Network | None]:
    """The method and the model, with the defaults for what is not given."""
    if method is not None and method not in METHODS:
        raise ValueError(f"there is no method {method!r}: choose from {', '.join(METHODS)}")
    if isinstance(model, str | Path):
        model = load_model(model)
    if model is not None and not callable(model):
        raise TypeError(f"model must be a Model, a name, a path or a network, not {model!r}")
    method = method or _strongest(env, model)
    if model is None and (shipped := _shipped_model(env, method)):
        model = load_model(shipped)
    if isinstance(model, Model):
        model._view(env)
    return method, model


def method_of(model: Model) -> str:
    return model.config.recipe().method.plays_as


def beam_network(model: Model | Network | None) -> Network | None:
    _require_value("beam", model)
    return as_pytree(model)


def _shipped_model(env: Environment, method: str) -> str | None:
    return env.shipped_model(method) if hasattr(env, "shipped_model") else None


def _strongest(env: Environment, model: Model | Network | None) -> str:
    if isinstance(model, Model):
        return method_of(model)
    if not environment.has_solutions(env):
        return "uct" if model is None else "gumbel"
    return "mcts" if model is None and not _shipped_model(env, "beam") else "beam"


def _exploration(env: Environment) -> dict[str, Any]:
    return {"c": env.exploration} if hasattr(env, "exploration") else {}


def _without_network(name: str, env: Environment) -> Algorithm:
    if name in _NEEDS_NETWORK:
        raise ValueError(f"{name} needs --model, or `model` in Python: train.py makes one")
    if name in ("mcts", "tabu-mcts"):
        return algorithms.mcts(rollout="uniform" if name == "mcts" else "tabu", **_exploration(env))
    return getattr(algorithms, name.replace("-", "_"))()


def _with_network(name: str, env: Environment, model: Model | Network) -> Algorithm:
    if name in WITHOUT_NETWORK:
        purpose = f", which is for {method_of(model)}" if isinstance(model, Model) else ""
        raise ValueError(f"{name} cannot use this model{purpose}")
    if not isinstance(model, Model):
        return _with_bare_network(name, env, model, has_policy=True)
    return search_by_name(name, env, model.config.recipe(), *model._observing_networks())


def search_by_name(
    name: str, env: Environment, recipe: Recipe, network: Network, small: Network | None
) -> Algorithm:
    """How the networks that `recipe` trains play a method of `solve`."""
    method = recipe.method
    if name == method.plays_as.replace("beam", "pv-mcts"):
        return search_of(recipe, network, small)
    if search := method._other_search(name, network, small):
        return search
    if name != "policy-mcts" and not method.learns_value:
        raise ValueError(f"{name} needs a value, and this model has only a policy")
    return _with_bare_network(name, env, network, has_policy=recipe.network.has_policy)


def _with_bare_network(name: str, env: Environment, network: Any, *, has_policy: bool) -> Algorithm:
    if name == "mpv-mcts":
        raise ValueError("mpv-mcts needs a model of two networks")
    if name != "policy-mcts":
        return getattr(algorithms, name.replace("-", "_"))(network)
    if has_policy:
        return algorithms.policy_mcts(network, **_exploration(env))
    return LookAheadMethod()._search(network, None)


def _require_value(method: str, model: Model | Network | None) -> None:
    if isinstance(model, Model) and not model.config.learns_value:
        raise ValueError(f"{method} needs a value, and this model has only a policy")
