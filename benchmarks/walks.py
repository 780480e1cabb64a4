"""Sarsa-UCT(λ) on the walks, by Vodopivec's three measures, over thousands of repeats."""

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import mean_and_margin, table
from mcts_jax.envs import RandomWalk, ShortestWalk

KEY = jax.random.key(0)
REPEATS = 2048
SIZE, MAX_STEPS = 11, 200
EPISODES, WINDOW = 200, 20  # the policy is judged by the episodes that follow
DECAYS = (1.0, 0.99, 0.9, 0.5, 0.1, 0.0)
OPTIMAL_Q = np.array([-(SIZE // 2), 1 - SIZE // 2])  # of going left, and right
NORMALIZATIONS = {
    "space-local": mj.SpaceLocal(),
    "global, constant": mj.FixedBounds(low=-10_000.0, high=float(OPTIMAL_Q[1])),
    "global, seen": mj.GlobalBounds(),
}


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


def steps_to_complete(before: mj.Tree, after: mj.Tree) -> float:
    """The steps for each arrival at the right end, in the episodes between two sizes of a search.

    From state i a random playout takes i · (N − 1 − i) steps, and ends right with i / (N − 1).
    """
    through = np.asarray(after.visits - before.visits)
    leaving, (tree, node) = through.copy(), np.nonzero(np.asarray(after.parent) >= 0)
    np.subtract.at(leaving, (tree, np.asarray(after.parent)[tree, node]), through[tree, node])
    position = np.asarray(after.states.position)
    steps = through[:, 1:].sum() + (leaving * position * (SIZE - 1 - position)).sum()
    return steps / (leaving * position / (SIZE - 1)).sum()


def planning() -> None:
    env = ShortestWalk(SIZE, MAX_STEPS)
    states = mj.initial_states(env, KEY, REPEATS)

    def measures(decay: float, normalization: mj.Normalization) -> tuple[str, str, str]:
        algorithm = mj.algorithms.sarsa_uct(trace_decay=decay, normalization=normalization)
        found, later = (
            mj.run_search(
                env, states, KEY, algorithm, num_simulations=n, max_nodes=EPISODES + WINDOW + 1
            )
            for n in (EPISODES, EPISODES + WINDOW)
        )
        error = np.sqrt(np.square(np.asarray(found.q_values) - OPTIMAL_Q).mean(1))
        return (
            f"{steps_to_complete(found.tree, later.tree):.1f}",
            mean_and_margin(error, digits=1),
            mean_and_margin(100 * (np.asarray(found.action) == 1)),
        )

    found = {(x, name): measures(x, each) for x in DECAYS for name, each in NORMALIZATIONS.items()}
    titles = ("expected steps to complete", "RMSE of the root's Q-values", "% that go right")
    for number, title in enumerate(titles):
        rows = ([x, *(found[x, name][number] for name in NORMALIZATIONS)] for x in DECAYS)
        table(
            f"Shortest walk of {SIZE}, {EPISODES} episodes: {title}", ["λ", *NORMALIZATIONS], rows
        )


if __name__ == "__main__":
    values()
    planning()
