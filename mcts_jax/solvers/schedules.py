"""Schedules share a budget among searches. They run on the host, and compile nothing themselves."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Int

from mcts_jax import environment
from mcts_jax._base.pytree import require_range, take
from mcts_jax.environment import Environment
from mcts_jax.search.moves.solution import Solution, better_on_host
from mcts_jax.solvers.greedy import GreedySolver
from mcts_jax.solvers.protocol import Size, Solver, Stage, even_stages

_WORTH_ANOTHER_PLAY = 0.06  # of a schedule's time
_WORTH_A_LARGER_SIZE = 0.5
_IMPROVER_SHARE = 0.25
_IMPROVER_SECONDS_A_STEP = 0.0008  # with less for a state, too few edits would be played
_STEPS_TO_IMPROVE = 40  # in a shorter game, the first search leaves little to gain
_GREEDY = GreedySolver()


class Plan(Protocol):
    """A solver that the driver has sized and compiled."""

    @property
    def size(self) -> Size: ...

    @property
    def quickest(self) -> float:
        """The fewest seconds in which it can play all its states."""


class Runner(Protocol):
    """What schedules need of the driver."""

    env: Environment
    is_timed: bool
    budget: float  # seconds

    def seconds_until(self, deadline: float) -> float: ...

    def best_for(self, share: "Share") -> Solution:
        """The best games that any search has found."""

    def prepare(self, solvers: Sequence[Solver], share: "Share") -> None:
        """Compiles side by side what `plan` will need first."""

    def plan(self, solver: Solver, share: "Share", stages: int | None = None) -> Plan:
        """Sizes a solver for a share, the first time that it is asked to."""

    def plan_again(self, solver: Solver, share: "Share") -> None:
        """Sizes a solver that has had a plan for another share."""

    def enlarge(self, solver: Solver, factor: float) -> Plan | None:
        """Sizes it again for `factor` times the work, if that would make it search further."""

    def run(
        self,
        plan: Any,
        share: "Share",
        opening: Int[np.ndarray, " B"] | int = 0,
        *,
        may_overrun: bool = True,
    ) -> Solution:
        """Plays each state once, after the first `opening` of its known moves."""


class Share(NamedTuple):
    """Some of the states, and the time that a search has for them."""

    runner: Runner
    states: Int[np.ndarray, " B"]  # their numbers
    deadline: float
    known: Solution  # to build on
    fraction: float = 1.0  # of the whole budget, as planned
    is_repeated: bool = False  # whether the same search will solve them again from the start

    @property
    def seconds_left(self) -> float:
        return self.runner.seconds_until(self.deadline)

    def part(self, fraction: float) -> Self:
        """With that fraction of the time that is left."""
        if not self.runner.is_timed:
            return self
        deadline = self.deadline - (1 - fraction) * max(self.seconds_left, 0)
        return self._replace(deadline=deadline, fraction=self.fraction * fraction)

    def first_states(self, count: int) -> Self:
        return self._replace(states=self.states[:count], known=take(self.known, slice(count)))


class Schedule:
    """Says which solvers run, for how long, and from which games."""

    @property
    def name(self) -> str:
        """What results call it."""
        raise NotImplementedError

    def _run(self, share: Share) -> Solution:
        """The best games that its own searches found, or were given."""
        raise NotImplementedError

    def with_solvers(self, change: Callable[[Solver], Solver]) -> Self:
        """The same schedule, with `change` applied to each of its solvers."""
        raise NotImplementedError

    def after_greedy_play(self) -> "Schedule":
        """The same, with a result that is never worse than greedy play."""
        return _AfterGreedyPlay(self)


@dataclasses.dataclass(frozen=True)
class Stages(Schedule):
    """Plays each state several times, each time from a later move of its best game so far.

    It is how `solve` runs any solver. Time that is left over goes to further plays, or, if they
    would find the same games, to a larger search.

    Attributes:
        solver: what plays.
        count: how many stages. By default the solver chooses, and most choose 1.
    """

    solver: Solver
    count: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.solver, Solver):
            raise TypeError(f"expected a Solver, such as BeamSearch(), not {self.solver!r}")
        require_range("count", self.count, 1)

    @property
    def name(self) -> str:
        return self.solver.name

    def with_solvers(self, change: Callable[[Solver], Solver]) -> Self:
        return dataclasses.replace(self, solver=change(self.solver))

    def _run(self, share: Share) -> Solution:
        runner = share.runner
        if (self.count or 1) > 1:
            environment.require_solutions(runner.env, "a search in stages")
        plan = runner.plan(self.solver, share, self.count)
        stages, seconds = plan.size.stages or even_stages(self.count or 1), share.seconds_left
        best = share.known

        def play(stage: Stage, part: Share, *, may_overrun: bool) -> Solution:
            opening = np.where(best.found, best.length * stage.opening, 0).astype(np.int32)
            start = part._replace(known=best) if stage.opening else part
            return better_on_host(best, runner.run(plan, start, opening, may_overrun=may_overrun))

        for number, stage in enumerate(stages):
            cost_left = sum(later.cost for later in stages[number:])
            best = play(stage, share.part(stage.cost / cost_left), may_overrun=True)
        if not (runner.is_timed and environment.has_solutions(runner.env)):
            return best

        for stage in itertools.cycle(stages):
            left = share.seconds_left
            if left <= max(_WORTH_ANOTHER_PLAY * seconds, 2 * plan.quickest, 0):
                break
            if not self.solver.is_random:
                is_worth_it = left > _WORTH_A_LARGER_SIZE * seconds
                larger = (
                    runner.enlarge(self.solver, left / (seconds - left)) if is_worth_it else None
                )
                if larger is None:
                    break
                plan, seconds = larger, left
            best = play(stage, share, may_overrun=False)
        return best


@dataclasses.dataclass(frozen=True)
class Restarts(Schedule):
    """Solves each state several times from the start, and keeps the best.

    Attributes:
        method: a solver or a schedule.
        plays: how many times. They share the seconds evenly, or each has all the simulations.
    """

    method: Solver | Schedule
    plays: int = 4

    def __post_init__(self) -> None:
        as_schedule(self.method)
        require_range("plays", self.plays, 1)

    @property
    def name(self) -> str:
        return self.method.name

    def with_solvers(self, change: Callable[[Solver], Solver]) -> Self:
        return dataclasses.replace(self, method=as_schedule(self.method).with_solvers(change))

    def _run(self, share: Share) -> Solution:
        environment.require_solutions(share.runner.env, "restarts")
        if self.plays > 1:
            share = share._replace(is_repeated=True)
        best = share.known
        for plays_left in range(self.plays, 0, -1):
            best = better_on_host(best, as_schedule(self.method)._run(share.part(1 / plays_left)))
        return best


@dataclasses.dataclass(frozen=True)
class ThenImproved(Schedule):
    """Gives the last of the seconds to a solver that edits the best games, where that pays."""

    builder: Solver
    improver: Solver

    @property
    def name(self) -> str:
        return self.builder.name

    def _run(self, share: Share) -> Solution:
        runner, steps = share.runner, share.runner.env.max_steps
        seconds_a_state = runner.budget * share.fraction / len(share.states)
        if steps < _STEPS_TO_IMPROVE or seconds_a_state < _IMPROVER_SECONDS_A_STEP * steps:
            return Stages(self.builder)._run(share)
        return build_and_improve(self.builder, self.improver, share, _IMPROVER_SHARE)


@dataclasses.dataclass(frozen=True)
class _AfterGreedyPlay(Schedule):
    """The search does not build on the greedy game, which is only its floor."""

    method: Schedule

    @property
    def name(self) -> str:
        return self.method.name

    def _run(self, share: Share) -> Solution:
        greedy = play_greedily(share)
        return better_on_host(self.method._run(share), greedy)


def build_and_improve(
    builder: Solver, improver: Solver, share: Share, improver_share: float
) -> Solution:
    """The improver goes on from the best games so far. Each solver is sized once."""
    share.runner.prepare([builder, improver], share.part(1 - improver_share))
    Stages(builder)._run(share.part(1 - improver_share))
    known = share.runner.best_for(share)
    rest = share._replace(known=known, fraction=improver_share * share.fraction)
    return Stages(improver)._run(rest)


def play_greedily(share: Share) -> Solution:
    """The better of the greedy games and the known ones. It may take all of the time."""
    plan = share.runner.plan(_GREEDY, share)
    return better_on_host(share.known, share.runner.run(plan, share))


def as_schedule(method: Any) -> Schedule:
    return method if isinstance(method, Schedule) else Stages(method)
