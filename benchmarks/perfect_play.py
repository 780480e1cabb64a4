"""Plays a trained tic-tac-toe agent against every line of perfect play, from both sides."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from mcts_jax.envs.gomoku import Gomoku, GomokuState

import mcts_jax as mj
from benchmarks.common import table
from mcts_jax import Model, load_model

Board = tuple[int, ...]  # 1 for the player to move, −1 for the other
LINES = ((0, 1, 2), (3, 4, 5), (6, 7, 8), (0, 3, 6), (1, 4, 7), (2, 5, 8), (0, 4, 8), (2, 4, 6))
BATCH = 128


def after(board: Board, cell: int) -> Board:
    return tuple(-1 if i == cell else -stone for i, stone in enumerate(board))


def is_lost(board: Board) -> bool:
    return any(all(board[i] == -1 for i in line) for line in LINES)


def moves(board: Board) -> list[int]:
    return [] if is_lost(board) else [i for i in range(9) if board[i] == 0]


@functools.cache
def minimax(board: Board) -> int:
    return max((-minimax(after(board, i)) for i in moves(board)), default=-is_lost(board))


def perfect_replies(board: Board) -> list[Board]:
    return [after(board, i) for i in moves(board) if -minimax(after(board, i)) == minimax(board)]


def agent_moves(model: Model, boards: list[Board], simulations: int) -> np.ndarray:
    stones = jnp.array((boards * BATCH)[: -(-len(boards) // BATCH) * BATCH], jnp.int8).reshape(
        -1, 3, 3
    )
    states = GomokuState(stones, jnp.zeros(len(stones), bool), (stones != 0).sum((1, 2)) % 2)
    result = mj.run_search(
        Gomoku(3, 3), states, jax.random.key(0), model.algorithm(), num_simulations=simulations
    )
    return np.asarray(result.action)[: len(boards)]


def outcomes(model: Model, boards: list[Board], simulations: int) -> tuple[int, int]:
    """Games played and lost, with the agent to move in each of `boards`."""
    games = losses = 0
    while boards:
        chosen = agent_moves(model, boards, simulations)
        played = [after(board, cell) for board, cell in zip(boards, chosen, strict=True)]
        replies = [reply for board in played for reply in perfect_replies(board)]
        games += sum(not moves(board) for board in played + replies)
        losses += sum(map(is_lost, replies))
        boards = [board for board in replies if moves(board)]
    return games, losses


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a run of the preset tic-tac-toe")
    model, empty = load_model(parser.parse_args().model), (0,) * 9
    rows = (
        [side, simulations, *outcomes(model, boards, simulations)]
        for simulations in (model.config.simulations, 0)
        for side, boards in (("first", [empty]), ("second", perfect_replies(empty)))
    )
    table("Against perfect play", ["agent moves", "simulations", "games", "losses"], rows)
