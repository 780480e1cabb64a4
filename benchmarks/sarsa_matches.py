"""Sarsa-UCT(λ) against UCT on four board games, at equal simulations."""

from collections.abc import Iterator

import jax

import mcts_jax as mj
from benchmarks.common import table, win_rate
from mcts_jax.adapters import PgxGame
from mcts_jax.envs import Gomoku

GAMES, SIMULATIONS = 200, 50
DECAYS = (0.9, 0.7)
EXPLORATION = 0.25  # the same for both sides


def cells(env: mj.Environment) -> Iterator[str]:
    # With λ = 1 this is UCT. The sides then differ in nothing but λ.
    def player(decay: float) -> mj.Player:
        algorithm = mj.algorithms.sarsa_uct(
            trace_decay=decay, c=EXPLORATION, normalization=mj.GlobalBounds()
        )
        return mj.Player(algorithm, SIMULATIONS)

    for decay in DECAYS:
        yield win_rate(
            mj.play_match(env, jax.random.key(0), player(decay), player(1.0), games=GAMES)
        )


if __name__ == "__main__":
    games = {
        "tic-tac-toe": PgxGame("tic_tac_toe"),
        "Connect Four": PgxGame("connect_four"),
        "Gomoku 7×7": Gomoku(7),
        "Hex 5×5": PgxGame("hex", size=5),
    }
    table(
        f"Win rate against UCT: {GAMES} games, {SIMULATIONS} simulations a move",
        ["game", *(f"λ = {decay}" for decay in DECAYS)],
        ([name, *cells(env)] for name, env in games.items()),
    )
