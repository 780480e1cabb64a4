"""Solves any number of boards, a batch at a time, on every device of every host."""

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PRNGKeyArray

from mcts_jax.cli.budget import Clock
from mcts_jax.cli.tree_solver import Batch, Solved, TreeSolver
from mcts_jax.environment import States, batch_size


def solve_all(
    solver: TreeSolver,
    states: States,
    key: PRNGKeyArray,
    clock: Clock,
    report: Callable[[float], None],
) -> Solved:
    """`report` takes the share of all boards that is done."""
    total, hosts = batch_size(states), jax.process_count()
    count = -(-total // hosts)
    states = _take(states, (jax.process_index() * count + np.arange(count)) % total)
    size = solver.prepare(states)
    firsts, parts = range(0, count, size), []
    for number, first in enumerate(firsts):
        boards = min(size, count - first)

        def report_batch(share: float, number: int = number) -> None:
            report((number + share) / len(firsts))

        batch = Batch(
            states=_take(states, first + np.arange(size) % boards),
            key=jax.random.fold_in(key, jax.process_index() * count + first),
            deadline=clock.deadline(1 / (len(firsts) - number)),
            report=report_batch,
        )
        parts.append(_best_of_copies(jax.device_get(solver.solve(batch)), boards))
    solved = jax.tree.map(lambda *fields: np.concatenate(fields), *parts)
    if hosts > 1:
        solved = multihost_utils.process_allgather(solved, tiled=True)
    return _take(solved, np.arange(total))


def _take(batch: States, index: np.ndarray) -> States:
    return jax.tree.map(lambda field: field[index], batch)


def _best_of_copies(solved: Solved, boards: int) -> Solved:
    board = np.arange(len(solved.simulations)) % boards
    by_board_then_score = np.lexsort((-solved.solution.score, board))
    best = by_board_then_score[np.searchsorted(board[by_board_then_score], np.arange(boards))]
    return Solved(
        _take(solved.solution, best), np.bincount(board, solved.simulations).astype(np.int64)
    )
