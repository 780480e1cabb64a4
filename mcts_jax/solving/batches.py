"""Solves any number of states, a batch at a time, on every device of every host."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Int, PRNGKeyArray

from mcts_jax._pytree import joined, take
from mcts_jax.environment import States, batch_size
from mcts_jax.search.solution import Solution
from mcts_jax.solving.budget import Clock
from mcts_jax.solving.record import SearchRecord


class Solved(NamedTuple):
    solution: Solution
    simulations: Int[np.ndarray, " B"]


class Batch(NamedTuple):
    states: States
    key: PRNGKeyArray
    deadline: float
    report: Callable[[float], None]  # takes the share of the batch that is done
    recorded: list[int]  # the lanes whose search is to be recorded
    distinct: int  # how many states it has; they then come again in turn

    @property
    def board(self) -> Int[np.ndarray, " B"]:
        """Which of those each lane holds."""
        return np.arange(batch_size(self.states)) % self.distinct


class Solver(NamedTuple):
    size: int  # of a batch; spare room holds states again
    solve: Callable[[Batch, Clock], tuple[Solved, dict[int, SearchRecord]]]
    gains_by_copies: bool = False  # whether a state's second try, with other noise, counts too
    distinct: int | None = None  # the most states in a batch, if that is less than `size`


MakeSolver: TypeAlias = Callable[[States], Solver]
"""Compiles for one host's states."""


def solve_all(
    make_solver: MakeSolver,
    states: States,
    key: PRNGKeyArray,
    clock: Clock,
    announce: Callable[[], None],
    report: Callable[[float], None],
    *,
    record: bool,
) -> tuple[Solved, SearchRecord | None]:
    """Calls `announce` and starts `clock` once all is compiled. `report` takes the share done."""
    total, host, hosts = batch_size(states), jax.process_index(), jax.process_count()
    count = -(-total // hosts)
    states = take(jax.device_get(states), (host * count + np.arange(count)) % total)
    solver = make_solver(states)
    size, parts, first_record = solver.size, [], None
    distinct = solver.distinct or size
    keys = [jax.random.fold_in(key, host * count + first) for first in range(0, count, distinct)]

    announce()
    clock.start()
    for number, batch_key in enumerate(keys):
        boards = min(distinct, count - number * distinct)
        tries = size if solver.gains_by_copies else boards
        recorded = list(range(0, tries, boards)) if record and number == host == 0 else []

        def report_batch(share: float, number: int = number) -> None:
            report((number + share) / len(keys))

        some = take(states, number * distinct + np.arange(size) % boards)
        deadline = clock.deadline(1 / (len(keys) - number))
        batch = Batch(some, batch_key, deadline, report_batch, recorded, boards)
        solved, records = solver.solve(batch, clock)
        best, part = _best_of_copies(take(solved, np.arange(tries)), boards)
        parts.append(part)
        first_record = records.get(best[0], first_record)
    solved = joined(parts)
    if hosts > 1:
        solved = multihost_utils.process_allgather(solved, tiled=True)
    return take(solved, np.arange(total)), first_record


def best_copies(solutions: Solution, boards: int) -> Int[np.ndarray, " boards"]:
    """The lane of each board's highest score, where lane i holds board i % `boards`."""
    scores = np.asarray(solutions.score)
    board = np.arange(len(scores)) % boards
    by_board_then_score = np.lexsort((-scores, board))
    return by_board_then_score[np.searchsorted(board[by_board_then_score], np.arange(boards))]


def _best_of_copies(solved: Solved, boards: int) -> tuple[Int[np.ndarray, " boards"], Solved]:
    best = best_copies(solved.solution, boards)
    board = np.arange(len(solved.simulations)) % boards
    simulations = np.bincount(board, solved.simulations).astype(np.int64)
    return best, Solved(take(solved.solution, best), simulations)
