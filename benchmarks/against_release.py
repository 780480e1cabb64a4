"""This checkout's searches beside another's, timed in turn in one process.

Each checkout exports its programs from a process of its own, by the same code.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.export
import numpy as np

import mcts_jax as mj
from benchmarks.common import hardware, table
from benchmarks.models import table_model
from mcts_jax.envs import SameGame

_ROUNDS, _SECONDS = 15, 2.0  # at least


def _mcts(boards: int, simulations: int, leaves: int, key: jax.Array) -> Any:
    env, search = SameGame(), mj.algorithms.mcts(leaves=leaves)
    states = mj.initial_states(env, key, boards)
    return mj.run_search(env, states, key, search, num_simulations=simulations).action


def _beam(key: jax.Array) -> Any:
    with jax.ensure_compile_time_eval():
        network = mj.load_model("samegame-beam-15x15").network
    env = SameGame(observation="outlook")
    return mj.beam_search(
        env, mj.initial_states(env, key, 4), network, width=64, diversity=0
    ).best.score


def _drop_in(policy: str, roots: int, actions: int, simulations: int, key: jax.Array) -> Any:
    with jax.ensure_compile_time_eval():
        params, root, step = table_model(roots, actions, 1.0)
    return getattr(mj, policy)(params, key, root, step, simulations).action_weights


PROGRAMS: dict[str, Callable[[jax.Array], Any]] = {
    "`mcts`, 256 boards × 100": functools.partial(_mcts, 256, 100, 1),
    "`mcts`, 8 boards × 2,000, 32 leaves": functools.partial(_mcts, 8, 2000, 32),
    "beam, 4 boards × 64": _beam,
    **{
        f"{name}, {roots:,} roots × {actions} actions × {simulations}": functools.partial(
            _drop_in, policy, roots, actions, simulations
        )
        for name, policy in (("PUCT", "muzero_policy"), ("Gumbel", "gumbel_muzero_policy"))
        for roots, actions, simulations in ((1, 32, 128), (256, 225, 128), (4096, 2, 16))
    },
}


def export(folder: Path) -> None:
    for number, program in enumerate(PROGRAMS.values()):
        exported = jax.export.export(jax.jit(program))(jax.random.PRNGKey(0))
        (folder / str(number)).write_bytes(exported.serialize())


def compare(files: list[Path]) -> list[str]:
    key, seconds = jax.random.PRNGKey(0), []
    calls = (jax.export.deserialize(bytearray(file.read_bytes())).call for file in files)
    programs = [jax.jit(call).lower(key).compile() for call in calls]
    while len(seconds) < _ROUNDS or np.sum(seconds) < _SECONDS:
        seconds.append([])
        for program in programs:
            began = time.perf_counter()
            program(key).block_until_ready()
            seconds[-1].append(time.perf_counter() - began)
    ours, theirs = np.transpose(seconds)
    low, middle, high = np.quantile(ours / theirs, [0.25, 0.5, 0.75])
    return [f"{1000 * np.median(ours):,.1f}", f"{middle:.2f} ({low:.2f} to {high:.2f})"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="of the other version")
    parser.add_argument("--only", default="", help="a part of the programs' names")
    options = parser.parse_args()
    checkouts = (here := Path(__file__).parents[1], options.checkout.resolve())
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, name) for name in ("ours", "theirs")]
        for checkout, folder in zip(checkouts, folders, strict=True):
            folder.mkdir()
            (folder / "benchmarks").symlink_to(here / "benchmarks")  # it comes first on the path
            code = "from benchmarks.against_release import *; export(Path())"
            environment = os.environ | {"PYTHONPATH": str(checkout)}
            subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, check=True)
        rows = (
            [name, *compare([folder / str(number) for folder in folders])]
            for number, name in enumerate(PROGRAMS)
            if options.only in name
        )
        table(hardware(), ["program", "ms", "our time over theirs (quartiles)"], rows)


if __name__ == "__main__":
    main()
