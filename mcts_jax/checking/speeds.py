"""Times the choices that we have made for an accelerator by reading its compiler's output."""

import json
import os
import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mcts_jax import algorithms
from mcts_jax.checking.paths import Verdict
from mcts_jax.checking.timing import Timed, timed
from mcts_jax.environment import Environment
from mcts_jax.environment.batched import initial_states
from mcts_jax.envs import SameGame
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.choices.backup import Backup
from mcts_jax.search.run import run_search
from mcts_jax.search.trees.edges import Context
from mcts_jax.search.trees.tree import Tree
from mcts_jax.solving import memory

_LEAST_AGREEMENT = 0.75  # the two ways add up in different orders
_FEW_SIMULATIONS = 16  # so that the trees of very many boards fit
_GRAPH_BOARDS, _GRAPH_SECONDS = 1024, 180
_ALL_IN_GRAPHS = "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,DYNAMIC_SLICE_FUSION,WHILE"


class _LevelByLevel(Backup):
    """A backup that writes `revise` alone makes the search walk."""

    def revise(
        self, tree: Tree, nodes: Int[Array, " M"], where: Bool[Array, " M"], context: Context
    ) -> Tree:
        return tree


def both_ways(roots: int, simulations: int) -> Verdict:
    """Gumbel search with a nearly free network, on the whole tree at once and by walking."""

    def network(observations: Float[Array, "M W H C"]) -> tuple[Array, Float[Array, " M"]]:
        cells = observations.argmax(-1).reshape(len(observations), -1)
        return cells / 2, 100 * jnp.sin(cells @ np.arange(cells.shape[1]))

    env, search = SameGame(8, 8), algorithms.gumbel(network)
    at_once, walking = (
        _search(env, search.replace(backup=backup), roots, simulations)
        for backup in (Backup(), _LevelByLevel())
    )
    agreement = np.mean((at_once.result == walking.result).all(1))
    evidence = (
        f"the whole tree at once is {walking.seconds / at_once.seconds:.1f}× as fast as walking "
        f"({1e3 * at_once.seconds:,.1f} / {1e3 * walking.seconds:,.1f} ms); "
        f"{agreement:.0%} of the roots have the same visits"
    )
    return Verdict(agreement >= _LEAST_AGREEMENT, evidence)


def by_lanes() -> Verdict:
    """Shows whether the lanes that `solve` chooses are enough to fill the device."""
    rates, is_whole = [], True
    for boards in (memory.lanes() // 8, memory.lanes(), 2 * memory.lanes()):
        visits, seconds, _ = _playouts(boards)
        rates.append(f"{boards * _FEW_SIMULATIONS / seconds:,.0f} on {boards:,} boards")
        is_whole &= bool((visits.sum(1) == _FEW_SIMULATIONS).all())
    chosen = f"`solve` takes {memory.lanes():,}"
    return Verdict(is_whole, f"simulations a second on 15×15: {', '.join(rates)}; {chosen}")


def loops_in_graphs() -> Verdict:
    """XLA can put whole loops into a CUDA graph, which has been known to crash its process.

    No default of ours uses that, so a crash is a finding, and fails no check.
    """
    job = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # this process holds most memory
    command = [sys.executable, "-m", __name__]
    try:
        done = subprocess.run(command, env=job, capture_output=True, timeout=_GRAPH_SECONDS)
    except subprocess.TimeoutExpired:
        return Verdict(True, f"not usable: no answer within {_GRAPH_SECONDS} s")
    if done.returncode:
        return Verdict(True, f"not usable: its process ended with code {done.returncode}")
    usual, in_graphs, agree = json.loads(done.stdout.splitlines()[-1])
    return Verdict(
        True,
        f"{usual / in_graphs:.1f}× as fast as the default ({1e3 * in_graphs:,.1f} / "
        f"{1e3 * usual:,.1f} ms), with {'the same' if agree else '**other**'} visits",
    )


def _playouts(boards: int, **options: Any) -> Timed:
    return _search(SameGame(), algorithms.mcts(), boards, _FEW_SIMULATIONS, **options)


def _search(
    env: Environment, algorithm: Algorithm, boards: int, simulations: int, **options: Any
) -> Timed:
    key = jax.random.key(0)

    def visits(states: Any) -> Int[Array, "B A"]:
        return run_search(env, states, key, algorithm, num_simulations=simulations).visits

    return timed(visits, initial_states(env, key, boards), **options)


if __name__ == "__main__":
    usual = _playouts(_GRAPH_BOARDS)
    in_graphs = _playouts(_GRAPH_BOARDS, xla_gpu_enable_command_buffer=_ALL_IN_GRAPHS)
    agree = np.array_equal(usual.result, in_graphs.result)
    print(json.dumps([usual.seconds, in_graphs.seconds, agree]))
