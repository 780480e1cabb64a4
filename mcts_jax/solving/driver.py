"""Runs any solver on this host's states: a batch at a time, and a short step at a time.

With a budget of seconds, a solver first makes a quick pass at a size that it has guessed. That
gives every state an answer, and shows the pace of this call. The solver then keeps its size, unless
the pace shows it to be so far off that a second compilation pays.
"""

import concurrent.futures
import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._base import devices
from mcts_jax._base.pytree import ceil_div, signature, take
from mcts_jax.environment import Environment, States
from mcts_jax.search.moves.solution import Solution, none_on_host
from mcts_jax.solvers.protocol import Pace, Size, Solver, Workload, usual_steps
from mcts_jax.solvers.schedules import Schedule, Share
from mcts_jax.solving.clock import Clock, Stopped
from mcts_jax.solving.ledger import BatchSearch, Ledger
from mcts_jax.solving.program import Program

_COMPILING_SECONDS = 20  # about what a large solver takes
_OVERRUN = 0.08  # of the budget, which a game may take beyond it to end, if its state has an answer
_ONLY_PLAY = 0.25  # of the time; if the cheapest game takes more, the first pass is the only one
_OUT_OF_POSITIONS = 0.02  # a search that ends after this share of its work had no more to do


class _Measured(NamedTuple):
    """What a solver's first pass has shown."""

    pace: Pace
    rate: float  # work a second
    steps_of_chance: int  # of a game of chance, if it played one to the end; otherwise 0

    def times(self, factor: float) -> "_Measured":
        """For so many times the seconds."""
        return self._replace(pace=self.pace._replace(work=factor * self.pace.work))


class _Plan(NamedTuple):
    """A solver that is ready to run. It is what schedules know as a `Plan`."""

    program: Program
    workload: Workload
    measured: _Measured | None  # None if the budget is simulations
    fraction: float  # of the budget

    @property
    def size(self) -> Size:
        return self.program.size

    @property
    def quickest(self) -> float:
        if self.measured is None:
            return 0.0
        pace, rate, _ = self.measured
        batches = ceil_div(self.workload.num_states, self.program.lanes)
        return pace.overhead / max(rate, 1e-9) * pace.steps * batches


def _share_to_measure(calls: int, own_fraction: float) -> float:
    """Of the whole budget, for a first pass of so many calls. A few say little of its pace."""
    most = own_fraction / 4
    if calls < 3:
        return most
    return min(most, 0.08 if calls < 5 else 0.01)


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
        self._plans: dict[int, _Plan] = {}  # by the solver's id, since it may have no hash
        self._quickest: Program | None = None  # answers the states that no search has reached
        self._plays, self._last_work = 0, 0.0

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
        self._compile(solvers, self._workload_of(share))

    def plan(self, solver: Solver, share: Share, stages: int | None = None) -> _Plan:
        if id(solver) in self._plans:
            return self._plans[id(solver)]
        workload = self._workload_of(share, stages)
        measured = self._first_pass(solver, share, workload) if self.is_timed else None
        plan = self._sized(solver, workload, measured, share.fraction)
        if self._quickest is None:
            self._quickest = plan.program
            if plan.size.finishes_slowly and environment.has_solutions(self.env):
                (self._quickest,) = self._compile([solver], workload._replace(simulations=None))
        return plan

    def plan_again(self, solver: Solver, share: Share) -> None:
        _, workload, measured, fraction = self._plans[id(solver)]
        assert measured is not None
        workload = workload._replace(num_states=len(share.states))
        self._sized(solver, workload, measured.times(share.fraction / fraction), share.fraction)

    def enlarge(self, solver: Solver, factor: float) -> _Plan | None:
        program, workload, measured, fraction = self._plans[id(solver)]
        if measured is None or self._last_work < _OUT_OF_POSITIONS * measured.pace.work:
            return None
        larger = self._sized(solver, workload, measured.times(factor), fraction)
        return None if signature(larger.size.solver) == signature(program.size.solver) else larger

    def run(
        self,
        plan: _Plan,
        share: Share,
        opening: Int[np.ndarray, " B"] | int = 0,
        *,
        may_overrun: bool = True,
    ) -> Solution:
        program, clock = plan.program, self._clock
        opening = np.full(len(share.states), opening)
        found = none_on_host(len(share.states), self.env.max_steps)
        pending = np.flatnonzero(~self._ledger.has_reached_target[share.states])
        batches = _in_batches(pending, max(program.lanes // plan.size.plays, 1))
        known_steps = plan.measured.steps_of_chance if plan.measured else 0
        self._last_work = 0.0
        for number, places in enumerate(batches):
            deadline = share.part(1 / (len(batches) - number)).deadline
            limit = (1 + _OVERRUN) * clock.budget if may_overrun else deadline
            if self.seconds_until(deadline) <= 0 and self._are_answered(share.states[places]):
                continue
            numbers, known = share.states[places], take(share.known, places)
            search = self._start(program, numbers, known, opening[places], known_steps)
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
        first_seconds = min(self.budget, _COMPILING_SECONDS) * share.fraction
        return self._workload._replace(
            num_states=len(share.states),
            stages=stages,
            short_seconds=first_seconds if self.is_timed else None,
            is_repeated=share.is_repeated,
            is_long=self.budget > _COMPILING_SECONDS,
        )

    def _sized(
        self, solver: Solver, workload: Workload, measured: _Measured | None, fraction: float
    ) -> _Plan:
        (program,) = self._compile([solver], workload._replace(pace=measured and measured.pace))
        program.meter.opening_rate = measured.rate if measured else 0.0
        self._plans[id(solver)] = _Plan(program, workload, measured, fraction)
        return self._plans[id(solver)]

    def _compile(self, solvers: Sequence[Solver], workload: Workload) -> list[Program]:
        """Each compiles in the background, while the next is traced. JAX knows a repeated size."""
        with self._clock.compiling():
            sizes = (solver.size_for(self.env, workload) for solver in solvers)
            with concurrent.futures.ThreadPoolExecutor(devices.cores()) as compiler:
                programs = [Program(self.env, x, self._states, self._key, compiler) for x in sizes]
            for program in programs:
                program.require_compiled()
                if self.is_timed:
                    program.load()
        return programs

    def _first_pass(self, solver: Solver, share: Share, workload: Workload) -> _Measured:
        (program,) = self._compile([solver], workload)
        is_first, self._quickest = self._quickest is None, self._quickest or program
        measured = self._measure(program, share)
        if is_first and environment.has_solutions(self.env):
            self._answer_the_rest(program)
        return measured

    def _measure(self, program: Program, share: Share) -> _Measured:
        """Plays a batch at full effort for a moment, and then ends its games."""
        clock, ledger, seconds = self._clock, self._ledger, share.seconds_left
        numbers, began = share.states[: program.lanes], clock.elapsed
        is_imagined = not environment.has_solutions(self.env)
        search = self._start(program, numbers, take(ledger.start, numbers), is_imagined=is_imagined)

        def deadline(calls: int) -> float:
            return began + _share_to_measure(calls, share.fraction) * clock.budget

        usual_deadline = deadline(calls=3)
        while not search.is_done:
            self._advance(search, usual_deadline, is_unlimited=True)
            if self.seconds_until(deadline(search.calls)) <= 0:
                break
        rate, overhead = program.meter.rate, program.meter.overhead
        work_per_simulation = search.work / max(search.simulations, 1)
        steps_of_chance = int(search.best.length.max()) if is_imagined and search.is_done else 0

        # Where even the cheapest play takes much of the time, there is none for a second one.
        cheapest = overhead / max(rate, 1e-9) * usual_steps(self.env)
        is_only_play = len(numbers) == len(share.states) and cheapest > _ONLY_PLAY * seconds
        while not (is_imagined or search.is_done or self._may_abandon(search, usual_deadline)):
            self._advance(search, deadline=share.deadline if is_only_play else 0)
        ledger.offer_record(search, is_provisional=True)
        lengths = ledger.best.length[numbers] if self._are_answered(numbers) else steps_of_chance
        steps = int(np.max(lengths)) or self.env.max_steps
        work = rate * max(min(seconds, self.seconds_until(self.budget)), 0)
        pace = Pace(work, overhead, work_per_simulation, steps, program.size)
        return _Measured(pace, rate, steps_of_chance)

    def _answer_the_rest(self, program: Program) -> None:
        """Plays each state that has no answer yet, in the cheapest way."""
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
        known_steps: int = 0,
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
            expected_steps=np.where(best.found, best.length, known_steps),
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
