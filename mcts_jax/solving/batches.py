"""Solves any number of states, a batch at a time, on every device of every host."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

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
    known: Solution | None = None  # games that another search has found

    @classmethod
    def for_trial(cls, states: States) -> Self:
        """With no time, and nobody to report to."""
        return cls(states, jax.random.key(0), 0, lambda _: None, [], batch_size(states))

    @property
    def board(self) -> Int[np.ndarray, " B"]:
        """Which of those each lane holds."""
        return np.arange(batch_size(self.states)) % self.distinct

    def part(self, before: float, after: float, clock: Clock) -> Self:
        """For the work from one share of the whole to another, with its share of the time."""
        share = (after - before) / (1 - before)
        return self._replace(
            deadline=(1 - share) * clock.elapsed + share * self.deadline,
            report=lambda done: self.report(before + done * (after - before)),
        )


Result: TypeAlias = tuple[Solved, dict[int, SearchRecord]]
"""With the record of each lane that was to be recorded."""


class Solver(NamedTuple):
    size: int  # of a batch; spare room holds states again
    solve: Callable[[Batch, Clock], Result]
    gains_by_copies: bool = False  # whether a state's second try, with other noise, counts too
    distinct: int | None = None  # the most states in a batch, if that is less than `size`
    quickest: float = 0.0  # the fewest seconds in which it can solve a batch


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
    announce()
    clock.start()
    recorded = [0] if record and host == 0 else []
    own = Batch(states, key, clock.budget, report, recorded, count)
    solved, records = solve_in_batches(solver, own, clock, host * count)
    if hosts > 1:
        solved = multihost_utils.process_allgather(solved, tiled=True)
    return take(solved, np.arange(total)), records.get(0)


def solve_in_batches(solver: Solver, whole: Batch, clock: Clock, offset: int = 0) -> Result:
    """Solves distinct states, however many. `offset` is the number of the first, for its key."""
    size, distinct = solver.size, solver.distinct or solver.size
    firsts, parts, first_record = range(0, whole.distinct, distinct), [], dict[int, SearchRecord]()
    for number, first in enumerate(firsts):
        boards = min(distinct, whole.distinct - first)
        tries = size if solver.gains_by_copies else boards
        states, known = take((whole.states, whole.known), first + np.arange(size) % boards)
        batch = whole.part(number / len(firsts), (number + 1) / len(firsts), clock)._replace(
            states=states,
            key=jax.random.fold_in(whole.key, offset + first),
            recorded=list(range(0, tries, boards)) if first in whole.recorded else [],
            distinct=boards,
            known=known,
        )
        solved, records = solver.solve(batch, clock)
        best, part = _best_of_copies(take(solved, np.arange(tries)), boards)
        parts.append(part)
        first_record |= {0: records[best[0]]} if best[0] in records else {}
    return joined(parts), first_record


def better_of(first: Solved, second: Solved) -> Solved:
    """On the host, since `Solution.or_better` would compile while the clock runs."""
    is_better = second.solution.score > first.solution.score
    best = jax.tree.map(
        lambda x, y: np.where(is_better, y.T, x.T).T, first.solution, second.solution
    )
    return Solved(best, first.simulations + second.simulations)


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
