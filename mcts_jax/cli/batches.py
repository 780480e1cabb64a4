"""Solves any number of boards, a batch at a time, on every device of every host."""

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PRNGKeyArray

from mcts_jax._pytree import take
from mcts_jax.cli.budget import Clock
from mcts_jax.cli.tree_solver import Batch, Plan, Solved, solve
from mcts_jax.environment import States, batch_size


def solve_all(
    make_plan: Callable[[States], Plan],
    states: States,
    key: PRNGKeyArray,
    clock: Clock,
    report: Callable[[float], None],
) -> Solved:
    """Starts `clock` once all is compiled. `report` takes the share of all boards that is done."""
    total, host, hosts = batch_size(states), jax.process_index(), jax.process_count()
    count = -(-total // hosts)
    states = take(jax.device_get(states), (host * count + np.arange(count)) % total)
    plan = make_plan(states)
    size, parts = plan.program.size, []
    keys = [jax.random.fold_in(key, host * count + first) for first in range(0, count, size)]

    clock.start()
    for number, batch_key in enumerate(keys):
        boards = min(size, count - number * size)

        def report_batch(share: float, number: int = number) -> None:
            report((number + share) / len(keys))

        # Spare room holds boards again. Against the clock, their second try counts too.
        some = take(states, number * size + np.arange(size) % boards)
        deadline = clock.deadline(1 / (len(keys) - number))
        solved = solve(plan, Batch(some, batch_key, deadline, report_batch), clock)
        tries = size if plan.simulations is None else boards
        parts.append(_best_of_copies(take(solved, np.arange(tries)), boards))
    solved = jax.tree.map(lambda *fields: np.concatenate(fields), *parts)
    if hosts > 1:
        solved = multihost_utils.process_allgather(solved, tiled=True)
    return take(solved, np.arange(total))


def _best_of_copies(solved: Solved, boards: int) -> Solved:
    board = np.arange(len(solved.simulations)) % boards
    by_board_then_score = np.lexsort((-solved.solution.score, board))
    best = by_board_then_score[np.searchsorted(board[by_board_then_score], np.arange(boards))]
    simulations = np.bincount(board, solved.simulations).astype(np.int64)
    return Solved(take(solved.solution, best), simulations)
