"""Methods against a baseline at an equal budget, paired on fresh SameGame boards."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import hardware, mean_and_margin, table
from mcts_jax import catalog

KEY = jax.random.key(20_000)  # no run's boards


def search_of(method: str, model: str, env: mj.Environment, budget: dict[str, Any]) -> Any:
    """The arguments of `solve`. With `NAME/GAMES`, so many games share the budget."""
    name, _, games = method.partition("/")
    if not games:
        return {"method": None if name == "default" else name, "model": model or None} | budget
    search = mj.named_algorithm(name, env, model or None).replace(restarts=int(games) - 1)
    if "simulations" in budget:
        budget = {"simulations": budget["simulations"] // int(games)}
    return {"method": search} | budget


def play(entry: str, env: mj.envs.SameGame, boards: int, **budget: float) -> list[np.ndarray]:
    """The scores, and a board's mean simulations and seconds."""
    states, (method, _, model) = mj.initial_states(env, KEY, boards), entry.partition("=")
    if method != "checkout":
        result = mj.solve(env, states, progress=False, **search_of(method, model, env, budget))
        return [result.solution.score, result.simulations.mean(), result.seconds / boards]
    with tempfile.TemporaryDirectory() as folder:
        np.save(grids := Path(folder, "boards.npy"), jax.vmap(env.to_grid)(states))
        flags = {"boards": grids, "json": Path(folder, "out"), "penalty": env.penalty} | budget
        command = [sys.executable, "evaluate.py", *(f"--{x}={y}" for x, y in flags.items())]
        subprocess.run(command, cwd=model, check=True, stdout=subprocess.DEVNULL)
        out = json.loads(Path(folder, "out").read_text())
    scores = np.array([board["score"] for board in out["boards"]])
    return [scores, out["simulations"] / boards, out["search_seconds"] / boards]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    forms = (
        "NAME, NAME=MODEL, NAME/GAMES=MODEL for several games that share the budget, default, "
        "or checkout=FOLDER for another version's default"
    )
    parser.add_argument("methods", nargs="+", help=f"each {forms}; the first is the baseline")
    parser.add_argument("--boards", type=int, default=200)
    parser.add_argument("--size", default="15x15")
    parser.add_argument("--colors", type=int, default=5)
    parser.add_argument("--penalty", default="colors")
    budgets = parser.add_mutually_exclusive_group()
    budgets.add_argument("--seconds", type=float)
    budgets.add_argument("--simulations", type=int)
    options = vars(parser.parse_args())
    rules = {name: options[name] for name in ("colors", "penalty")}
    env = catalog.build(catalog.describe("samegame", options["size"]) | rules)
    budget = {x: options[x] for x in ("seconds", "simulations") if options[x] is not None}
    scores = []

    def row(entry: str) -> list[str]:
        own, simulations, seconds = play(entry, env, options["boards"], **budget)
        scores.append(own)
        lead = mean_and_margin(own - scores[0]) if scores[1:] else ""
        return [entry, mean_and_margin(own), lead, f"{simulations:,.0f}", f"{seconds:.2f}"]

    header = ["method", "mean", "lead", "simulations a board", "seconds a board"]
    title = f"{options['boards']} boards of {options['size']} on {hardware()}"
    table(title, header, map(row, options["methods"]))


if __name__ == "__main__":
    main()
