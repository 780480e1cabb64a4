"""Searches as the host sees them: that of one batch, and the best games of all so far."""

import math

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from mcts_jax import environment
from mcts_jax._base.pytree import take
from mcts_jax.environment import States
from mcts_jax.search.moves.solution import Solution, none_on_host
from mcts_jax.solvers.protocol import UNLIMITED
from mcts_jax.solvers.record import SearchRecord
from mcts_jax.solving.clock import Clock
from mcts_jax.solving.program import Batch, Program


class BatchSearch:
    """Solves K states on a program of K lanes or more. Lane i holds state i % K.

    With a budget of seconds, the spare lanes search the states again with other random numbers. In
    a game of chance they stay idle, since the best of several games would only be the luckiest.
    """

    def __init__(
        self,
        program: Program,
        clock: Clock,
        numbers: Int[np.ndarray, " K"],
        states: States,
        known: Solution,
        *,
        opening: Int[np.ndarray, " K"] | int,
        expected_steps: Int[np.ndarray, " K"],
        seed: tuple[int, int],
        is_imagined: bool,
    ) -> None:
        self.program, self.numbers, self.is_imagined = program, numbers, is_imagined
        self.best = none_on_host(len(numbers), program.env.max_steps)
        self.is_done, self.calls, self.share_done = False, 0, 0.0
        self.work = self.simulations = 0.0  # of the busiest device
        self._clock = clock

        lane = np.arange(program.lanes)
        has_copies = clock.budget < math.inf and environment.has_solutions(program.env)
        self._state_of_lane = lane % len(numbers)
        self._is_wanted = (lane < len(numbers)) | (has_copies and program.size.solver.is_random)
        moves_known = np.full(len(numbers), opening, np.int32)
        by_state = (states, known, moves_known, expected_steps.astype(np.int32))
        is_imagined_by_lane = np.full(program.lanes, is_imagined)
        by_lane = (*take(by_state, self._state_of_lane), self._is_wanted, is_imagined_by_lane)
        batch = Batch._make(by_lane)
        self._run = program.start(batch, *seed)

    def advance(self, deadline: float, *, is_unlimited: bool = False) -> Int[np.ndarray, " K"]:
        """Searches for a moment, and returns the simulations that each state has had in it."""
        clock, meter = self._clock, self.program.meter
        seconds_left = clock.seconds_until(deadline)
        if not self.calls:
            meter.restart(seconds_left)
        effort = meter.effort(seconds_left, self.program.size.work - self.work)
        if is_unlimited:
            effort = effort._replace(remaining=np.float32(UNLIMITED))  # type: ignore[arg-type]

        began = clock.elapsed
        self._run, best, tally = self.program.advance(self._run, effort)
        busiest = take(tally, tally.work.argmax())
        meter.learn(float(busiest.work), int(busiest.levels), clock.elapsed - began, seconds_left)
        self.calls += 1
        self.work += float(busiest.work)
        self.simulations += float(busiest.simulations.sum())
        self.is_done, self.share_done = bool(tally.is_done.all()), float(busiest.share_done)

        scores = np.where(self._is_wanted, best.score, -np.inf)
        by_state_then_score = np.lexsort((-scores, self._state_of_lane))
        firsts = np.searchsorted(self._state_of_lane[by_state_then_score], range(len(self.numbers)))
        self._best_lanes = by_state_then_score[firsts]
        self.best = take(best, self._best_lanes)
        simulations = tally.simulations.ravel() * self._is_wanted
        return np.bincount(self._state_of_lane, simulations).astype(np.int64)

    def record_of_first(self) -> SearchRecord | None:
        return self.program.record(self._run, self._best_lanes[0])


class Ledger:
    def __init__(
        self, start: Solution, target: Float[np.ndarray, " B"], keeps_record: bool, failure: float
    ) -> None:
        """A score up to `failure` is that of no solution."""
        self._failure = failure
        self.start = start
        self.best = jax.tree.map(np.array, start)
        self.simulations = np.zeros(len(target), np.int64)
        self.history: list[tuple[float, float]] = []
        self.record: SearchRecord | None = None
        self._recorded_score = -np.inf
        self._target, self._keeps_record = target, keeps_record
        self._note(0.0)

    @property
    def has_reached_target(self) -> Bool[np.ndarray, " B"]:
        return self.best.score >= self._target

    def take_in(self, states: Int[np.ndarray, " K"], found: Solution, seconds: float) -> None:
        is_better = found.score > self.best.score[states]
        for kept, new in zip(self.best, found, strict=True):
            kept[states[is_better]] = new[is_better]
        if is_better.any():
            self._note(seconds)

    def offer_record(self, search: BatchSearch, *, is_provisional: bool = False) -> None:
        """Keeps what the best search from the start did for the first state."""
        if not (self._keeps_record and search.calls and search.numbers[0] == 0):
            return
        score = -np.inf if is_provisional else float(search.best.score[0])
        is_wanted = self.record is None or score > self._recorded_score
        if is_wanted and (record := search.record_of_first()) is not None:
            self.record, self._recorded_score = record, score

    def _note(self, seconds: float) -> None:
        if (self.best.score > self._failure).all():
            self.history.append((seconds, float(self.best.score.mean(dtype=np.float64))))
