"""The time that a warm `solve` takes by the caller's clock, over its budget, with every method."""

import time

import jax

import mcts_jax as mj
from benchmarks.common import hardware, table
from mcts_jax.envs import SameGame
from mcts_jax.solving.methods import NAMES

SECONDS = 2.0


def share_of_budget(method: str) -> str:
    env = SameGame()
    states = mj.initial_states(env, jax.random.key(0), 1)
    mj.solve(env, states, method=method, seconds=SECONDS, progress=False)
    began = time.perf_counter()
    mj.solve(env, states, method=method, seconds=SECONDS, progress=False)
    return f"{(time.perf_counter() - began) / SECONDS:.2f}"


if __name__ == "__main__":
    rows = ([name, share_of_budget(name)] for name in NAMES)
    table(hardware(), ["method", f"time over a budget of {SECONDS:g} s"], rows)
