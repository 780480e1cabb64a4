"""The scores of `solve` beside another checkout's, at equal seconds on the same random states.

Each checkout solves in a process of its own, by the same code, and one after the other.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import hardware, mean_and_margin, table
from benchmarks.problems import SetCover, Tardiness
from mcts_jax.envs import SameGame


class Cell(NamedTuple):
    make_game: Callable[[], Any]
    method: str | None
    seconds: float  # for each state
    states: int
    states_per_call: int


CELLS = {
    "default": Cell(SameGame, None, 1.0, 200, 200),
    "default, a board at a time": Cell(SameGame, None, 0.5, 200, 1),
    "policy-mcts": Cell(SameGame, "policy-mcts", 0.5, 200, 200),
    "pv-mcts": Cell(SameGame, "pv-mcts", 0.25, 200, 200),
    "tabu-mcts": Cell(SameGame, "tabu-mcts", 0.25, 200, 200),
    "default, 40 jobs": Cell(lambda: Tardiness(40), None, 0.2, 200, 200),
    "default, set cover": Cell(SetCover, None, 0.2, 200, 200),
}


def play(name: str, seed: int) -> dict[str, Any]:
    """Solves a cell's states with whichever `mcts_jax` is imported."""
    cell = CELLS[name]
    env = cell.make_game()
    states = mj.initial_states(env, jax.random.key(seed), cell.states)
    scores, simulations, began = [], 0, time.perf_counter()
    for first in range(0, cell.states, cell.states_per_call):
        some = jax.tree.map(lambda x, first=first: x[first:][: cell.states_per_call], states)
        result = mj.solve(env, some, method=cell.method, seconds=cell.seconds, progress=False)
        scores += result.solution.score.tolist()
        simulations += int(result.simulations.sum())
    return {"scores": scores, "simulations": simulations, "wall": time.perf_counter() - began}


def play_in(checkout: Path, name: str, seed: int) -> dict[str, Any]:
    code = f"from benchmarks.release_scores import *; print(json.dumps(play({name!r}, {seed})))"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "benchmarks").symlink_to(Path(__file__).parent)  # it comes first on the path
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        command = [sys.executable, "-c", code]
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def compare(name: str, checkout: Path, seed: int) -> list[str]:
    ours, theirs = (play_in(x, name, seed) for x in (Path(__file__).parents[1], checkout))
    lead = np.subtract(ours["scores"], theirs["scores"])
    digits = 0 if abs(np.mean(ours["scores"])) > 100 else 3
    return [
        name,
        f"{CELLS[name].seconds:g}",
        f"{np.mean(ours['scores']):,.{digits}f}",
        mean_and_margin(lead, digits=digits),
        f"{ours['simulations'] / theirs['simulations']:.2f}",
        f"{ours['wall']:.0f} / {theirs['wall']:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="of the other version")
    parser.add_argument("--cells", nargs="+", choices=CELLS, default=list(CELLS))
    parser.add_argument("--seed", type=int, default=22)
    options = parser.parse_args()
    header = ["search", "seconds", "our mean", "our lead"]
    header += ["our simulations over theirs", "wall seconds, ours / theirs"]
    rows = (compare(name, options.checkout.resolve(), options.seed) for name in options.cells)
    table(hardware(), header, rows)


if __name__ == "__main__":
    main()
