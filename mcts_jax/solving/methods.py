"""The methods that have a name, and the model that each plays."""

from pathlib import Path
from typing import Any

from mcts_jax import algorithms, environment
from mcts_jax._defaults import BEAMS, METHODS, TREE_SEARCHES, WITHOUT_NETWORK
from mcts_jax.beam.ranking import Ranking
from mcts_jax.environment import Environment
from mcts_jax.models.files import load_model
from mcts_jax.models.model import Model
from mcts_jax.recipes.methods import ROLLOUT_TEMPERATURE
from mcts_jax.recipes.methods import LookAhead as LookAheadMethod
from mcts_jax.recipes.recipe import Recipe, search_of
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.look_ahead import LookAhead
from mcts_jax.search.network import Network, as_pytree
from mcts_jax.search.run import fitted_to
from mcts_jax.sequences.annealing import Annealing
from mcts_jax.sequences.nrpa import NRPA
from mcts_jax.sequences.search import SequenceSearch

_NEEDS_NETWORK = ("policy-mcts", "pv-mcts", "mpv-mcts")
_DIVERSITY = 3.0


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
    if name in METHODS and name not in TREE_SEARCHES:
        called = "beam search" if name == "beam" else name
        raise ValueError(f"{called} is no tree search, and plays no match")
    name, model = resolve(env, name, model)
    search = _without_network(name, env) if model is None else _with_network(name, env, model)
    return fitted_to(env, search)


def resolve(
    env: Environment, method: str | None, model: Any, *, may_share_time: bool = False
) -> tuple[str, Model | Network | None]:
    """The method and the model, with the defaults for what is not given."""
    if method is not None and method not in METHODS:
        raise ValueError(f"there is no method {method!r}: choose from {', '.join(METHODS)}")
    if isinstance(model, str | Path):
        model = load_model(model)
    if model is not None and not callable(model):
        raise TypeError(f"model must be a Model, a name, a path or a network, not {model!r}")
    method = method or _strongest(env, model, may_share_time)
    if model is None and (shipped := _shipped_model(env, method)):
        model = load_model(shipped)
    if isinstance(model, Model):
        model._view(env)
    return method, model


def method_of(model: Model) -> str:
    return model.config.recipe().method.plays_as


def search_without_tree(
    name: str, env: Environment, model: Model | Network | None, recipe: Recipe | None = None
) -> Ranking | SequenceSearch:
    """`recipe` is that of a `model` which is still in training."""
    _refuse_unusable(name, model)
    if name in BEAMS:
        return beam_ranking(name, env, model, recipe)
    return NRPA(network=_player(model, recipe)) if name == "nrpa" else Annealing()


def beam_ranking(
    name: str, env: Environment, model: Model | Network | None, recipe: Recipe | None = None
) -> Ranking:
    _require_value(name, model)
    network, diversity = _player(model, recipe), _DIVERSITY if hasattr(env, "part_ids") else 0.0
    if name == "beam":
        return Ranking(network=network, diversity=diversity)
    if network is not None and not isinstance(network, LookAhead):
        network = LookAhead(network=network, temperature=ROLLOUT_TEMPERATURE)
    policy = "tabu" if "tabu" in environment.rollout_policies(env) else "uniform"
    return Ranking(network=network, rollout=policy, diversity=diversity)


def _player(model: Model | Network | None, recipe: Recipe | None) -> Network | LookAhead | None:
    """A network that was trained to draw its candidates goes on doing so."""
    recipe = model.config.recipe() if isinstance(model, Model) else recipe
    if recipe and isinstance(recipe.method, LookAheadMethod) and recipe.method.candidates:
        return recipe.method._player(as_pytree(model), ROLLOUT_TEMPERATURE)
    return as_pytree(model)


def _shipped_model(env: Environment, method: str) -> str | None:
    return env.shipped_model(method) if hasattr(env, "shipped_model") else None


def _strongest(env: Environment, model: Model | Network | None, may_share_time: bool) -> str:
    if isinstance(model, Model):
        return method_of(model)
    if not environment.has_solutions(env):
        return "uct" if model is None else "gumbel"
    if model is not None or _shipped_model(env, "beam"):
        return "beam"
    return "portfolio" if may_share_time else "mcts"


def _exploration(env: Environment) -> dict[str, Any]:
    return {"c": env.exploration} if hasattr(env, "exploration") else {}


def _without_network(name: str, env: Environment) -> Algorithm:
    if name in _NEEDS_NETWORK:
        raise ValueError(f"{name} needs --model, or `model` in Python: train.py makes one")
    if name in ("mcts", "tabu-mcts"):
        return algorithms.mcts(rollout="uniform" if name == "mcts" else "tabu", **_exploration(env))
    return getattr(algorithms, name.replace("-", "_"))()


def _with_network(name: str, env: Environment, model: Model | Network) -> Algorithm:
    _refuse_unusable(name, model)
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


def _refuse_unusable(method: str, model: Model | Network | None) -> None:
    if model is not None and method in WITHOUT_NETWORK:
        purpose = f", which is for {method_of(model)}" if isinstance(model, Model) else ""
        raise ValueError(f"{method} cannot use this model{purpose}")


def _require_value(method: str, model: Model | Network | None) -> None:
    if isinstance(model, Model) and not model.config.learns_value:
        raise ValueError(f"{method} needs a value, and this model has only a policy")
