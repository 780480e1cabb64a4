"""Runs any solver on this host's states: a batch at a time, and a short step at a time.

With a budget of seconds, a solver first makes a quick pass at its smallest size. That gives every
state an answer, and shows the pace by which the solver is then sized.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._base.pytree import ceil_div, signature, take
from mcts_jax.environment import Environment, States
from mcts_jax.environment.traced import TracedGame
from mcts_jax.search.moves.solution import Solution, none_on_host
from mcts_jax.solvers.protocol import Pace, Size, Solver, Workload
from mcts_jax.solvers.schedules import Plan, Schedule, Share
from mcts_jax.solving.batch_search import BatchSearch
from mcts_jax.solving.clock import Clock, Stopped
from mcts_jax.solving.ledger import Ledger
from mcts_jax.solving.program import Program

# Shares of the whole budget.
_FIRST_PASS = 0.02  # at full effort
_LONGEST_FIRST_PASS = 0.08  # if it has had too few calls to measure
_OVERRUN = 0.08  # what a game may take beyond the budget to end, if its state has an answer

_CALLS_TO_MEASURE = 5
_OUT_OF_POSITIONS = 0.02  # a search that ends after this share of its work had no more to do


class _Measured(NamedTuple):
    """What a solver's first pass has shown."""

    pace: Pace
    rate: float  # work a second
    level_seconds: float
    steps_of_chance: int  # of a game of chance, if it played one to the end; otherwise 0


@functools.lru_cache(maxsize=64)
def _measurements(call: Hashable) -> list[_Measured]:
    """The latest comes last. A repeated call then chooses the same sizes, and compiles nothing."""
    return []


class Driver:
    def __init__(
        self,
        env: Environment,
        states: States,
        key: PRNGKeyArray,
        workload: Workload,
        clock: Clock,
        ledger: Ledger,
        on_step: Callable[[float], None],
    ) -> None:
        """`on_step` takes the share of the search that is done."""
        self.env, self.is_timed = env, workload.simulations is None
        self._states, self._key, self._workload = states, key, workload
        self._clock, self._ledger, self._on_step = clock, ledger, on_step
        self._programs: dict[int, Program] = {}  # by the id of the sized solver
        self._plans: dict[int, tuple[Plan, Workload, list[_Measured]]] = {}  # by the solver's id
        self._quickest: Program | None = None  # answers the states that no search has reached
        self._plays, self._last_work, self._steps_of_chance = 0, 0.0, 0

    def solve(self, schedule: Schedule) -> None:
        """Fills the ledger. It answers every state, even if the search is stopped."""
        ledger = self._ledger
        everything = Share(
            self, np.arange(self._workload.num_states), self._clock.budget, ledger.start
        )
        with contextlib.suppress(Stopped):
            if not ledger.has_reached_target.all():
                schedule._run(everything)
        if self._clock.is_stopped and not ledger.best.found.all():
            if self._quickest is None:
                raise KeyboardInterrupt  # during the first compilation, with nothing to keep
            self._answer_the_rest(self._quickest)

    def seconds_until(self, deadline: float) -> float:
        return self._clock.seconds_until(deadline)

    def best_for(self, share: Share) -> Solution:
        return take(self._ledger.best, share.states)

    def plan(self, solver: Solver, share: Share, stages: int | None = None) -> Plan:
        if id(solver) in self._plans:
            return self._plans[id(solver)][0]
        workload = self._workload._replace(num_states=len(share.states), stages=stages)
        measurements = []
        if self.is_timed:
            shapes = signature((TracedGame.of(self.env), solver))
            budget = (self._clock.budget, share.fraction, self._workload.num_states)
            measurements = _measurements((shapes, budget, workload.num_states, workload.devices))
            self._first_pass(solver, share, measurements)
        return self._sized(solver, workload, measurements)

    def enlarge(self, solver: Solver, factor: float) -> Plan | None:
        plan, workload, measurements = self._plans[id(solver)]
        pace = measurements[-1].pace
        if self._last_work < _OUT_OF_POSITIONS * pace.work:
            return None
        measurements.append(measurements[-1]._replace(pace=pace._replace(work=factor * pace.work)))
        larger = self._sized(solver, workload, measurements)
        return None if signature(larger.size.solver) == signature(plan.size.solver) else larger

    def run(
        self, size: Size, share: Share, opening: float = 0, *, may_overrun: bool = True
    ) -> Solution:
        program, clock = self._programs[id(size.solver)], self._clock
        found = none_on_host(len(share.states), self.env.max_steps)
        pending = np.flatnonzero(~self._ledger.has_reached_target[share.states])
        batches = _in_batches(pending, max(program.lanes // size.plays, 1))
        self._last_work = 0.0
        for number, places in enumerate(batches):
            deadline = share.part(1 / (len(batches) - number)).deadline
            limit = (1 + _OVERRUN) * clock.budget if may_overrun else deadline
            if self.seconds_until(deadline) <= 0 and self._are_answered(share.states[places]):
                continue
            known = take(share.known, places)
            search = self._start(program, share.states[places], known, opening)
            while not search.is_done and not self._may_abandon(search, limit):
                self._advance(search, deadline, done=(number + search.share_done) / len(batches))
            for kept, new in zip(found, search.best, strict=True):
                kept[places] = new
            self._last_work += search.work
            if not opening:
                self._ledger.offer_record(search)
            if clock.is_stopped:
                raise Stopped
        self._plays += 1
        return found

    def _sized(self, solver: Solver, workload: Workload, measurements: list[_Measured]) -> Plan:
        measured = measurements[-1] if measurements else None
        with self._clock.compiling():
            size = solver.size_for(self.env, workload._replace(pace=measured and measured.pace))
            program = self._compiled(size)
            if self._quickest is None:
                is_quick = not (size.finishes_slowly and environment.has_solutions(self.env))
                self._quickest = program if is_quick else self._first_program(solver)
        quickest = 0.0
        if measured is not None:
            program.meter.opening_rate, self._steps_of_chance = (
                measured.rate,
                measured.steps_of_chance,
            )
            quickest = (
                measured.level_seconds
                * measured.pace.steps
                * ceil_div(workload.num_states, program.lanes)
            )
        plan = Plan(size, quickest)
        self._plans[id(solver)] = (plan, workload, measurements)
        return plan

    def _compiled(self, size: Size) -> Program:
        self._programs[id(size.solver)] = Program(self.env, size, self._states, self._key)
        return self._programs[id(size.solver)]

    def _first_program(self, solver: Solver) -> Program:
        return self._compiled(solver.size_for(self.env, self._workload._replace(simulations=None)))

    def _first_pass(self, solver: Solver, share: Share, measurements: list[_Measured]) -> None:
        has_solutions = environment.has_solutions(self.env)
        if measurements and (self._ledger.best.found.all() or not has_solutions):
            return
        with self._clock.compiling():
            program = self._first_program(solver)
        self._quickest = self._quickest or program
        if not measurements:
            measurements.append(self._measure(program, share))
        if has_solutions:
            self._answer_the_rest(program)

    def _measure(self, program: Program, share: Share) -> _Measured:
        """Plays a batch at full effort for a moment, and then ends its games."""
        clock, ledger = self._clock, self._ledger
        numbers = np.arange(min(program.lanes, self._workload.num_states))
        is_imagined = not environment.has_solutions(self.env)
        search = self._start(program, numbers, take(ledger.start, numbers), is_imagined=is_imagined)
        usual, longest = (
            clock.elapsed + x * clock.budget for x in (_FIRST_PASS, _LONGEST_FIRST_PASS)
        )
        while not search.is_done:
            self._advance(search, longest, is_unlimited=True)
            if self.seconds_until(usual if search.calls >= _CALLS_TO_MEASURE else longest) <= 0:
                break
        meter, work_per_simulation = program.meter, search.work / max(search.simulations, 1)
        rate, overhead = meter.rate, meter.overhead
        steps_of_chance = int(search.best.length.max()) if is_imagined and search.is_done else 0

        while not (is_imagined or search.is_done or self._may_abandon(search, longest)):
            self._advance(search, deadline=0)
        ledger.offer_record(search, is_provisional=True)
        lengths = ledger.best.length[numbers] if self._are_answered(numbers) else steps_of_chance
        steps = int(np.max(lengths)) or self.env.max_steps
        pace = Pace(rate * max(share.seconds_left, 0), overhead, work_per_simulation, steps)
        return _Measured(pace, rate, overhead / max(rate, 1e-9), steps_of_chance)

    def _answer_the_rest(self, program: Program) -> None:
        """With no effort."""
        for numbers in _in_batches(np.flatnonzero(~self._ledger.best.found), program.lanes):
            search = self._start(program, numbers, take(self._ledger.start, numbers))
            while not search.is_done and not self._are_answered(numbers):
                self._advance(search, deadline=0)
            self._ledger.offer_record(search, is_provisional=True)

    def _start(
        self,
        program: Program,
        numbers: Int[np.ndarray, " K"],
        known: Solution,
        opening: float = 0,
        *,
        is_imagined: bool = False,
    ) -> BatchSearch:
        best = take(self._ledger.best, numbers)
        first_of_host = jax.process_index() * self._workload.num_states
        return BatchSearch(
            program,
            self._clock,
            numbers,
            take(self._states, numbers),
            known,
            opening=opening,
            expected_steps=np.where(best.found, best.length, self._steps_of_chance),
            seed=(first_of_host + numbers[0], self._plays),
            is_imagined=is_imagined,
        )

    def _advance(
        self, search: BatchSearch, deadline: float, *, done: float = 0, is_unlimited: bool = False
    ) -> None:
        clock, ledger = self._clock, self._ledger
        simulations = search.advance(deadline, is_unlimited=is_unlimited)
        if not search.is_imagined:
            ledger.simulations[search.numbers] += simulations
            if search.is_done or environment.has_solutions(self.env):
                ledger.take_in(search.numbers, search.best, clock.elapsed)
        if ledger.has_reached_target.all():
            clock.is_stopped = True
        self._on_step(min(clock.elapsed / clock.budget, 1) if self.is_timed else done)

    def _are_answered(self, numbers: Int[np.ndarray, " K"]) -> bool:
        return bool(self._ledger.best.found[numbers].all())

    def _may_abandon(self, search: BatchSearch, limit: float) -> bool:
        if self._ledger.has_reached_target[search.numbers].all():
            return True
        has_quicker = self._clock.is_stopped and search.program is not self._quickest
        is_answered = self._are_answered(search.numbers)
        is_replaceable = is_answered or (has_quicker and environment.has_solutions(self.env))
        return is_replaceable and self.seconds_until(limit) <= 0


def _in_batches(numbers: Int[np.ndarray, " N"], most: int) -> list[Int[np.ndarray, " K"]]:
    return [numbers[first : first + most] for first in range(0, len(numbers), most)]
