"""The main paths, each run on JAX's default device and judged by the CPU."""

import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mcts_jax import algorithms
from mcts_jax.environment.batched import initial_states
from mcts_jax.environment.traced import TracedGame
from mcts_jax.envs import SameGame
from mcts_jax.models.files import load_model
from mcts_jax.models.model import Model
from mcts_jax.search.moves.solution import Solution
from mcts_jax.search.run import run_search
from mcts_jax.solving.solve import solve
from mcts_jax.solving.starting import replay_games
from mcts_jax.training import preset_for, train

_BOARDS, _SIMULATIONS = 32, 32
# An accelerator rounds differently, and multiplies matrices with fewer bits.
_LEAST_AGREEMENT, _MOST_ERROR = 0.75, 0.05


class Verdict(NamedTuple):
    has_passed: bool
    evidence: str


def on_the_cpu(function: Callable[..., Any], *arguments: Any) -> Any:
    cpu = jax.local_devices(backend="cpu")[0]
    with jax.default_device(cpu):
        return jax.device_get(function(*jax.device_put(arguments, cpu)))


def tree_search() -> Verdict:
    env, boards = _boards()

    def best_scores(states: Any) -> jax.Array:
        key, search = jax.random.key(0), algorithms.mcts()
        found = run_search(env, states, key, search, num_simulations=_SIMULATIONS).solution
        assert found is not None
        return found.score

    agreement = np.mean(np.asarray(best_scores(boards)) == on_the_cpu(best_scores, boards))
    return Verdict(agreement >= _LEAST_AGREEMENT, f"{agreement:.0%} of the scores equal the CPU's")


def default_solver() -> Verdict:
    return _solved_by(None)


def trained_tree_search() -> Verdict:
    return _solved_by("pv-mcts")


def training() -> Verdict:
    env = SameGame(5, 5, 3, observation="planes")
    config = preset_for(env, generations=2, games=256, channels=16, blocks=1, evaluate_every=0)
    scores: list[float] = []

    def note(metrics: dict[str, float], _: Model) -> None:
        scores.append(metrics["mean_score"])

    with tempfile.TemporaryDirectory() as folder:
        model = train(env, config, folder, progress=False, callback=note)
        saved = load_model(folder)
    observations = jax.vmap(env.observe)(initial_states(env, jax.random.key(0), _BOARDS))
    values_of = jax.jit(lambda network, seen: network(seen)[1])
    expected = on_the_cpu(values_of, saved, observations)
    error = np.abs(np.asarray(values_of(model, observations)) - expected).max()
    error /= np.abs(expected).max()
    evidence = f"self-play scores {scores[0]:.0f}, then {scores[-1]:.0f}"
    return Verdict(error <= _MOST_ERROR, f"{evidence}; values within {error:.1%} of the CPU's")


def _boards() -> tuple[SameGame, Any]:
    env = SameGame(7, 7)
    return env, initial_states(env, jax.random.key(0), _BOARDS)


def _solved_by(method: str | None) -> Verdict:
    env, boards = _boards()
    found = solve(env, boards, method=method, simulations=_SIMULATIONS, progress=False).solution

    def is_true(states: Any, games: Solution) -> jax.Array:
        replayed, played = replay_games(TracedGame.of(env), states, games.actions, games.length)
        return replayed.is_over & (played.length == games.length) & (played.score == games.score)

    count = on_the_cpu(is_true, boards, found).sum()
    evidence = f"the CPU confirms {count} of {_BOARDS} games, which average"
    return Verdict(count == _BOARDS, f"{evidence} {found.score.mean():.0f}")


PATHS: dict[str, Callable[[], Verdict]] = {
    "`run_search`": tree_search,
    "`solve`": default_solver,
    "`solve` by PV-MCTS": trained_tree_search,
    "`train`": training,
}
