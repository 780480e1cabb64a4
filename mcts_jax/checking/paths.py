"""The main paths, each run on JAX's default device and judged by the CPU."""

import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mcts_jax import algorithms
from mcts_jax._base import devices
from mcts_jax.config.presets import preset
from mcts_jax.environment.batched import initial_states
from mcts_jax.envs import SameGame
from mcts_jax.models.files import load_model
from mcts_jax.models.model import Model
from mcts_jax.search.moves.solution import Solution, verified
from mcts_jax.search.run import run_search
from mcts_jax.solving.result import SolveResult
from mcts_jax.solving.solve import solve
from mcts_jax.training import train

_BOARDS, _SIMULATIONS = 32, 32
_SECONDS, _MOST_SECONDS = 2.0, 2.5  # a budget for all boards, and what the search may take of it
# An accelerator rounds differently, and multiplies matrices with fewer bits.
_LEAST_AGREEMENT, _MOST_ERROR = 0.75, 0.05


class Verdict(NamedTuple):
    has_passed: bool
    evidence: str


def on_the_cpu(function: Callable[..., Any], *arguments: Any) -> Any:
    cpu = devices.cpu_devices(1)[0]  # JAX has none under JAX_PLATFORMS=cuda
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
    return _confirmed(_solved(simulations=_SIMULATIONS))


def timed_solver() -> Verdict:
    result = _solved(seconds=_SECONDS / _BOARDS)
    is_right, evidence = _confirmed(result)
    evidence += f"; it searched for {result.seconds:.2f} s of {_SECONDS:.0f}"
    return Verdict(is_right and result.seconds <= _MOST_SECONDS, evidence)


def trained_tree_search() -> Verdict:
    return _confirmed(_solved(method="pv-mcts", simulations=_SIMULATIONS))


def training() -> Verdict:
    env = SameGame(5, 5, 3, observation="planes")
    config = preset("one-player", generations=2, games=256, channels=16, blocks=1, evaluate_every=0)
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


def _solved(**options: Any) -> SolveResult:
    return solve(*_boards(), progress=False, **options)


def _confirmed(result: SolveResult) -> Verdict:
    (env, boards), found = _boards(), result.solution

    def is_true(states: Any, games: Solution) -> jax.Array:
        played = verified(env, states, games, env.max_steps)
        return (played.length == games.length) & (played.score == games.score)

    count = on_the_cpu(jax.jit(is_true), boards, found).sum()
    evidence = f"the CPU confirms {count} of {_BOARDS} games, which average"
    return Verdict(count == _BOARDS, f"{evidence} {found.score.mean():.0f}")


PATHS: dict[str, Callable[[], Verdict]] = {
    "`run_search`": tree_search,
    "`solve`": default_solver,
    "`solve` with seconds": timed_solver,
    "`solve` by PV-MCTS": trained_tree_search,
    "`train`": training,
}
