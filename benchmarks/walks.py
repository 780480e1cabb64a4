"""Sarsa-UCT(λ) on the walks: λ, normalisation and transpositions, over thousands of repeats."""

from collections.abc import Iterator

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import mean_and_margin, table
from envs import RandomWalk, ShortestWalk

KEY = jax.random.key(0)
REPEATS = 2048
SIZE, MAX_STEPS, EPISODES = 11, 200, 30
DECAYS = (1.0, 0.99, 0.9, 0.5, 0.1, 0.0)


def values() -> str:
    env = RandomWalk(7, MAX_STEPS)
    algorithm = mj.algorithms.sarsa_uct(
        trace_decay=1.0, selection=mj.Greedy(epsilon=1.0), transpositions=True, new_nodes=None
    )
    states = mj.initial_states(env, KEY, 256)
    tree = mj.run_search(env, states, KEY, algorithm, num_simulations=1000, max_nodes=16).tree
    position, value, visits = jax.device_get((tree.states.position, tree.value, tree.visits))
    rows = (
        [i, f"{i / 6:.3f}", mean_and_margin(value[(position == i) & (visits > 0)], digits=3)]
        for i in range(1, 6)
    )
    return table(
        "Random walk of 7 states, 1,000 episodes", ["state", "i / (N − 1)", "estimate"], rows
    )


def planning() -> str:
    env = ShortestWalk(SIZE, MAX_STEPS)
    states = mj.initial_states(env, KEY, REPEATS)
    variants = {
        "tree, space-local": {},
        "tree, global": {"normalization": mj.GlobalBounds()},
        "transpositions, space-local": {"transpositions": True},
        "transpositions, global": {"transpositions": True, "normalization": mj.GlobalBounds()},
    }

    def cells(decay: float) -> Iterator[str]:
        for choices in variants.values():
            algorithm = mj.algorithms.sarsa_uct(trace_decay=decay, **choices)
            result = mj.run_search(env, states, KEY, algorithm, num_simulations=EPISODES)
            yield mean_and_margin(100 * (np.asarray(result.action) == 1), digits=1)

    title = (
        f"Shortest walk of {SIZE}: % of {REPEATS:,} searches of {EPISODES} episodes that go right"
    )
    return table(title, ["λ", *variants], ([decay, *cells(decay)] for decay in DECAYS))


if __name__ == "__main__":
    values()
    planning()
