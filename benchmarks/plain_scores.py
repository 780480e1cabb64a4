"""Plain MCTS against the exhaustive optimum, and against the thesis's figure."""

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import mean_and_margin, table
from mcts_jax.envs import SameGame
from tests import plain_samegame as plain

KEY = jax.random.key(7)


def small_boards(count: int = 200) -> str:
    env = SameGame(5, 5, 3)
    states = mj.initial_states(env, KEY, count)
    games = mj.play_games(env, states, KEY, mj.named_algorithm("mcts", env), num_simulations=2000)
    optimal = np.asarray(games.best.score) == list(map(plain.optimum, plain.boards_of(env, states)))
    title = "5×5 boards of 3 colours, 2,000 simulations a move"
    return table(title, ["boards", "solved optimally"], [[count, optimal.sum()]])


def one_large_tree(batches: int = 2, boards: int = 8) -> str:
    env, search, scores = SameGame(), mj.algorithms.mcts(c=2.0, leaves=32), []
    for key in jax.random.split(KEY, batches):
        states = mj.initial_states(env, key, boards)
        scores += mj.run_search(
            env, states, key, search, num_simulations=184_019
        ).solution.score.tolist()
    title = "15×15 boards, one tree of 184,019 simulations, 32 leaves in flight"
    return table(title, ["boards", "mean score"], [[len(scores), mean_and_margin(scores)]])


if __name__ == "__main__":
    small_boards()
    one_large_tree()
