"""Runs any solver on this host's states: a batch at a time, and a short step at a time.

With a budget of seconds, a solver first makes a quick pass at a small size. That gives every
state an answer, and shows the pace by which the solver is then sized.
"""

import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._base import allowance, devices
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
from mcts_jax.solving.starting import strategy_openings

# Shares of the whole budget.
_FIRST_PASS = 0.01  # at full effort
_LONGEST_FIRST_PASS = 0.08  # if it has had too few calls to measure
_OVERRUN = 0.08  # what a game may take beyond the budget to end, if its state has an answer

_FIRST_PASS_OF_A_PART = 0.25  # at most, of a solver's own part of the budget
_SHORT_BUDGET = 20  # seconds, which is about what a large solver takes to compile
_CALLS_TO_MEASURE, _FEWEST_CALLS_TO_MEASURE = 5, 3
_OUT_OF_POSITIONS = 0.02  # a search that ends after this share of its work had no more to do


class _Measured(NamedTuple):
    """What a solver's first pass has shown."""

    pace: Pace
    rate: float  # work a second
    level_seconds: float
    steps_of_chance: int  # of a game of chance, if it played one to the end; otherwise 0

    def times(self, factor: float) -> Self:
        """For so many times the seconds."""
        return self._replace(pace=self.pace._replace(work=factor * self.pace.work))


class _Planned(NamedTuple):
    plan: Plan
    workload: Workload
    measurements: list[_Measured]
    fraction: float  # of the budget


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
        self.env, self.is_timed, self.budget = env, workload.simulations is None, clock.budget
        self._states, self._key, self._workload = states, key, workload
        self._clock, self._ledger, self._on_step = clock, ledger, on_step
        self._programs: dict[int, Program] = {}  # by the id of the sized solver
        self._plans: dict[int, _Planned] = {}  # by the solver's id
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

    def prepare(self, solvers: Sequence[Solver], share: Share) -> None:
        workload = self._workload_of(share)
        with self._clock.compiling():
            self._compile([solver.size_for(self.env, workload) for solver in solvers])

    def plan(self, solver: Solver, share: Share, stages: int | None = None) -> Plan:
        if id(solver) in self._plans:
            return self._plans[id(solver)].plan
        workload, measurements = self._workload_of(share, stages), []
        if self.is_timed:
            measurements = self._measurements_of(solver, share)
            self._first_pass(solver, share, workload, measurements)
        return self._sized(solver, workload, measurements, share.fraction)

    def plan_again(self, solver: Solver, share: Share) -> None:
        before, measurements = self._plans[id(solver)], self._measurements_of(solver, share)
        if not measurements:
            measurements.append(before.measurements[0].times(share.fraction / before.fraction))
        workload = before.workload._replace(num_states=len(share.states))
        self._sized(solver, workload, measurements, share.fraction)

    def enlarge(self, solver: Solver, factor: float) -> Plan | None:
        plan, workload, measurements, fraction = self._plans[id(solver)]
        if self._last_work < _OUT_OF_POSITIONS * measurements[-1].pace.work:
            return None
        measurements.append(measurements[-1].times(factor))
        larger = self._sized(solver, workload, measurements, fraction)
        return None if signature(larger.size.solver) == signature(plan.size.solver) else larger

    def opening_of(self, strategy: int, share: Share) -> Solution:
        return take(self._openings[strategy], share.states)

    @functools.cached_property
    def _openings(self) -> list[Solution]:
        with self._clock.compiling():
            return strategy_openings(self.env, self._states)

    def run(
        self,
        size: Size,
        share: Share,
        opening: Int[np.ndarray, " B"] | int = 0,
        *,
        may_overrun: bool = True,
    ) -> Solution:
        program, clock = self._programs[id(size.solver)], self._clock
        opening = np.full(len(share.states), opening)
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
            search = self._start(program, share.states[places], known, opening[places])
            while not search.is_done and not self._may_abandon(search, limit):
                self._advance(search, deadline, done=(number + search.share_done) / len(batches))
            for kept, new in zip(found, search.best, strict=True):
                kept[places] = new
            self._last_work += search.work
            if not opening[places[0]]:
                self._ledger.offer_record(search)
            if clock.is_stopped:
                raise Stopped
        self._plays += 1
        return found

    def _workload_of(self, share: Share, stages: int | None = None) -> Workload:
        is_short = self.budget < _SHORT_BUDGET and devices.are_cpus(devices.local_mesh())
        seconds = self.budget * share.fraction if is_short else None
        return self._workload._replace(
            num_states=len(share.states),
            stages=stages,
            short_seconds=seconds,
            is_repeated=share.is_repeated,
        )

    def _measurements_of(self, solver: Solver, share: Share) -> list[_Measured]:
        shapes = signature((TracedGame.of(self.env), solver))
        budget = (self.budget, share.fraction, self._workload.num_states)
        return _measurements((shapes, budget, len(share.states), self._workload.devices))

    def _sized(
        self, solver: Solver, workload: Workload, measurements: list[_Measured], fraction: float
    ) -> Plan:
        measured = measurements[-1] if measurements else None
        with self._clock.compiling():
            size = solver.size_for(self.env, workload._replace(pace=measured and measured.pace))
            (program,) = self._compile([size])
            if self._quickest is None:
                is_quick = not (size.finishes_slowly and environment.has_solutions(self.env))
                smallest = self._workload._replace(simulations=None)
                self._quickest = program if is_quick else self._first_program(solver, smallest)
        quickest = 0.0
        if measured is not None:
            program.meter.opening_rate = measured.rate
            self._steps_of_chance = measured.steps_of_chance
            batches = ceil_div(workload.num_states, program.lanes)
            quickest = measured.level_seconds * measured.pace.steps * batches
        plan = Plan(size, quickest)
        self._plans[id(solver)] = _Planned(plan, workload, measurements, fraction)
        return plan

    def _compile(self, sizes: Sequence[Size]) -> list[Program]:
        """Each compiles in the background, while the next is traced."""
        with concurrent.futures.ThreadPoolExecutor(allowance.cores()) as compiler:
            programs = [Program(self.env, x, self._states, self._key, compiler) for x in sizes]
        for program in programs:
            program.require_compiled()
            if self.is_timed:
                program.load()
            self._programs[id(program.size.solver)] = program
        return programs

    def _first_program(self, solver: Solver, workload: Workload) -> Program:
        return self._compile([solver.size_for(self.env, workload)])[0]

    def _first_pass(
        self, solver: Solver, share: Share, workload: Workload, measurements: list[_Measured]
    ) -> None:
        has_solutions = environment.has_solutions(self.env)
        if measurements and (self._ledger.best.found.all() or not has_solutions):
            return
        with self._clock.compiling():
            program = self._first_program(solver, workload)
        is_first, self._quickest = self._quickest is None, self._quickest or program
        if not measurements:
            measurements.append(self._measure(program, share))
        if has_solutions and is_first:
            self._answer_the_rest(program)

    def _measure(self, program: Program, share: Share) -> _Measured:
        """Plays a batch at full effort for a moment, and then ends its games."""
        clock, ledger, seconds = self._clock, self._ledger, share.seconds_left
        numbers = share.states[: program.lanes]
        is_imagined = not environment.has_solutions(self.env)
        search = self._start(program, numbers, take(ledger.start, numbers), is_imagined=is_imagined)
        utmost_share = _FIRST_PASS_OF_A_PART * share.fraction
        longest_share = min(_LONGEST_FIRST_PASS, utmost_share)
        usual = clock.elapsed + min(_FIRST_PASS, longest_share) * clock.budget
        longest = clock.elapsed + longest_share * clock.budget
        utmost = clock.elapsed + utmost_share * clock.budget
        while not search.is_done:
            self._advance(search, longest, is_unlimited=True)
            limit = usual if search.calls >= _CALLS_TO_MEASURE else longest
            if search.calls < _FEWEST_CALLS_TO_MEASURE:  # the first call says little of the pace
                limit = utmost
            if self.seconds_until(limit) <= 0:
                break
        meter, work_per_simulation = program.meter, search.work / max(search.simulations, 1)
        rate, overhead = meter.rate, meter.overhead
        steps_of_chance = int(search.best.length.max()) if is_imagined and search.is_done else 0

        while not (is_imagined or search.is_done or self._may_abandon(search, longest)):
            self._advance(search, deadline=0)
        ledger.offer_record(search, is_provisional=True)
        lengths = ledger.best.length[numbers] if self._are_answered(numbers) else steps_of_chance
        steps = int(np.max(lengths)) or self.env.max_steps
        work = rate * max(min(seconds, self.seconds_until(self.budget)), 0)
        pace = Pace(work, overhead, work_per_simulation, steps, program.size)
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
        opening: Int[np.ndarray, " K"] | int = 0,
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
