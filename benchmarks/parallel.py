"""Every scheme for many leaves in flight, against sequential search at equal simulations."""

import argparse
from collections.abc import Iterator

import jax
import numpy as np
from scipy import stats

import mcts_jax as mj
from benchmarks.common import mean_and_margin, table
from mcts_jax.adapters import PgxGame
from mcts_jax.envs import SameGame
from mcts_jax.search.choices.parallel import SCHEMES

KEY = jax.random.key(0)
LEAVES = (2, 16, 64)
SIMULATIONS = 128


def compare(name: str, env: mj.Environment, base: mj.Algorithm, games: int) -> None:
    states = mj.initial_states(env, KEY, games)

    def scores(algorithm: mj.Algorithm) -> np.ndarray:
        return np.asarray(
            mj.play_games(env, states, KEY, algorithm, num_simulations=SIMULATIONS).best.score
        )

    def cells(scheme: mj.Parallelism) -> Iterator[str]:
        for leaves in LEAVES:
            parallel = scores(base.replace(parallelism=scheme.replace(leaves=leaves)))
            ratio = parallel.mean() / sequential.mean()
            # The delta method, on games paired by their starting position.
            error = stats.sem(parallel - ratio * sequential) / sequential.mean()
            yield f"{ratio:.2f} ± {stats.t.ppf(0.975, games - 1) * error:.2f}"

    sequential = scores(base)
    table(
        f"{name}, {games} games: share of {mean_and_margin(sequential, digits=1)}",
        ["scheme", *(f"{leaves} leaves" for leaves in LEAVES)],
        ([label, *cells(scheme)] for label, scheme in SCHEMES.items()),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("game", choices=("samegame", "minatar"))
    if parser.parse_args().game == "samegame":
        # With fewer colours, whether a board is cleared would swamp the comparison.
        samegame = SameGame(10, 10, colors=7, penalty="none")
        compare("SameGame 10×10, 7 colours", samegame, mj.algorithms.mcts(c=4.0), 128)
    else:
        # A rollout must be long enough to see the ball come back to the bricks.
        rollouts, backup = mj.Rollouts(max_steps=12), mj.Backup(discount=0.95)
        search = mj.algorithms.uct(evaluator=rollouts, backup=backup)
        compare("MinAtar Breakout, 80 steps", PgxGame("minatar-breakout", max_steps=80), search, 32)
