"""Divides the time among several searches, by how they do on the first few states."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from mcts_jax import environment
from mcts_jax.search.moves.solution import Solution
from mcts_jax.solvers.protocol import Solver
from mcts_jax.solvers.schedules import Schedule, Share, Stages, build_and_improve, play_greedily

_TRIAL_STATES, _TRIAL_STATES_SHARE = 8, 1 / 32  # whichever is more
# Shares of a state's time.
_FIRST_TRIAL, _SECOND_TRIAL = 0.03, 0.07  # for each search
_WINNER = 0.6  # what its size is chosen for
_MOST_STRETCH = 4  # of a trial, which can afford more where it has only a few of the states
# Shares of the time after the trials.
_MIN_IMPROVER_SHARE, _MIN_BUILDER_SHARE = 0.1, 0.15
_SECONDS_FOR_TRIALS = 5  # a shorter search would spend far longer on compiling for them
_ROUNDING = 1e-6


@dataclasses.dataclass(frozen=True)
class Portfolio(Schedule):
    """Plays greedily, tries several solvers on a few states, and gives most time to what gains.

    In the first trial the builders start afresh, and the improver from greedy play. In the second,
    the best builder has more time, and the improver goes on from the best games so far. The more
    often the improver wins, the more of the remaining time it gets.

    With a budget of simulations there are no trials: each solver has all of them, in turn.

    Attributes:
        builders: solvers that find games of their own. Of equals the first is taken. A search
            of under 5 seconds in all has no trials: that one and the improver share it evenly.
        improver: one that goes on from a given game.
    """

    builders: Sequence[Solver]
    improver: Solver

    def __post_init__(self) -> None:
        if not self.builders:
            raise ValueError("a portfolio needs at least one builder")
        for solver in (*self.builders, self.improver):
            Stages(solver)  # which refuses anything else

    @property
    def name(self) -> str:
        return "portfolio"

    def with_solvers(self, change: Callable[[Solver], Solver]) -> Self:
        return type(self)(list(map(change, self.builders)), change(self.improver))

    def after_greedy_play(self) -> Self:
        return self

    def _run(self, share: Share) -> Solution:
        runner = share.runner
        environment.require_solutions(runner.env, "the portfolio")
        greedy = play_greedily(share)
        if not runner.is_timed:
            for builder in self.builders:
                Stages(builder)._run(share)
            return self._improved(share)
        if share.seconds_left <= 0:
            return greedy
        if runner.budget * share.fraction < _SECONDS_FOR_TRIALS:
            return build_and_improve(self.builders[0], self.improver, share, 1 / 2)

        builder, improver_share = self._try_all(share, greedy)
        sized_for = share._replace(fraction=_WINNER * share.fraction)
        if 1 - improver_share >= _MIN_BUILDER_SHARE:
            runner.plan_again(builder, sized_for)
            Stages(builder)._run(share.part(1 - improver_share))
        runner.plan_again(self.improver, sized_for)
        return self._improved(share)

    def _improved(self, share: Share) -> Solution:
        return Stages(self.improver)._run(share._replace(known=share.runner.best_for(share)))

    def _try_all(self, share: Share, greedy: Solution) -> tuple[Solver, float]:
        """The best builder, and the improver's share of the time that is left."""
        runner, count, seconds = share.runner, len(share.states), share.seconds_left
        tried = max(min(count, _TRIAL_STATES), int(count * _TRIAL_STATES_SHARE))
        stretch = tried / count * min(np.sqrt(count / tried), _MOST_STRETCH)

        def trial(length: float, start: Share) -> Share:
            """Its time begins now."""
            own_seconds = length * stretch * seconds
            part = start.first_states(tried).part(
                own_seconds / max(share.seconds_left, own_seconds)
            )
            return part._replace(fraction=length * stretch * share.fraction)

        solvers = [*self.builders, self.improver]
        runner.prepare(solvers, trial(_SECOND_TRIAL, share))
        plans = [runner.plan(x, trial(_SECOND_TRIAL, share)) for x in solvers]
        quickest = [plan.quickest for plan in plans[:-1]]
        most_seconds = max(_SECOND_TRIAL * stretch * seconds, min(quickest))
        builders = [
            x for x, own in zip(self.builders, quickest, strict=True) if own <= most_seconds
        ]

        built = np.array([Stages(x)._run(trial(_FIRST_TRIAL, share)).score for x in builders])
        from_greedy = trial(_FIRST_TRIAL, share._replace(known=greedy))
        wins_first = _is_better(Stages(self.improver)._run(from_greedy).score, built.max(0))
        builder = builders[_best_builder(built, greedy.score[:tried])]

        from_best = share._replace(known=runner.best_for(share))
        improved = Stages(self.improver)._run(trial(_SECOND_TRIAL, from_best))
        rebuilt = Stages(builder)._run(trial(_SECOND_TRIAL, share))
        wins_second = _is_better(improved.score, np.maximum(rebuilt.score, built.max(0)))
        wins = np.mean([wins_first, wins_second])
        return builder, float(np.interp(wins, (0, 1), (_MIN_IMPROVER_SHARE, 1)))


def _best_builder(built: Float[np.ndarray, "builders B"], greedy: Any) -> int:
    """The one that wins most often against the others.

    Where none beats greedy play, the rewards give no lead. That counts for the first builder,
    which by default is the beam: it alone never searches a position twice.
    """
    wins = _is_better(built[:, None], built[None]).sum((1, 2))
    has_no_lead = ~_is_better(built.max(0), greedy)
    wins[0] += (len(built) - 1) * (has_no_lead & ~_is_better(greedy, built[0])).sum()
    return int(wins.argmax())


def _is_better(score: Any, other: Any) -> Bool[np.ndarray, "*shape"]:
    """The same rewards in another order may differ a little."""
    return np.greater(score, other) & ~np.isclose(score, other, rtol=_ROUNDING, atol=0)
