"""Divides the time among several searches, by how they do on the first few states."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool

from mcts_jax import environment
from mcts_jax.search.moves.solution import Solution
from mcts_jax.solvers.playing import PlayingFor
from mcts_jax.solvers.protocol import Solver
from mcts_jax.solvers.schedules import Schedule, Share, Stages

_TRIAL_STATES, _TRIAL_STATES_SHARE = 8, 1 / 32  # whichever is more
_TRIAL_SHARE = 0.08  # of all the time: the most for each search
_USUAL_SHARE = 0.5  # of a state's time: what each search is sized for
_MIN_IMPROVER_SHARE, _MAX_IMPROVER_SHARE = 0.1, 0.8  # of the time after the trial
_ROUNDING = 1e-6


@dataclasses.dataclass(frozen=True)
class Portfolio(Schedule):
    """Tries several solvers on the first few states, and gives the rest of the time to the winner.

    Attributes:
        builders: solvers that find games of their own.
        improver: one that goes on from their best games. The more of the trial's games it
            improves, the more time it gets.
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

    def _with_models(self, playing_for: PlayingFor) -> Self:
        builders = [solver._with_models(playing_for) for solver in self.builders]
        return type(self)(builders, self.improver._with_models(playing_for))

    def _run(self, share: Share) -> Solution:
        runner, count = share.runner, len(share.states)
        environment.require_solutions(runner.env, "the portfolio")
        if not runner.is_timed:
            raise ValueError("the portfolio divides time: give it seconds, not simulations")
        tried = max(min(count, _TRIAL_STATES), int(count * _TRIAL_STATES_SHARE))
        trial, usual_share = share.first_states(tried), _USUAL_SHARE * tried / count
        seconds_each = min(_TRIAL_SHARE, usual_share) * share.seconds_left

        def run_trial(solver: Solver, start: Share) -> Solution:
            fraction = seconds_each / max(share.seconds_left, seconds_each, 1e-9)
            return Stages(solver)._run(start.part(fraction))

        # The improver comes first, since its first pass has an answer for every state soonest.
        runner.plan(self.improver, trial.part(usual_share))
        plans = [runner.plan(solver, trial.part(usual_share)) for solver in self.builders]
        quick_enough = max(seconds_each, min(plan.quickest for plan in plans))
        builders = [
            x for x, plan in zip(self.builders, plans, strict=True) if plan.quickest <= quick_enough
        ]
        scores = np.array([run_trial(solver, trial).score for solver in builders])
        built = runner.best_for(trial)
        improved = run_trial(self.improver, trial._replace(known=built))

        wins = _is_better(scores[:, None], scores[None]).sum((1, 2))
        gains = _is_better(improved.score, built.score).mean()
        improver_share = float(np.interp(gains, (0, 1), (_MIN_IMPROVER_SHARE, _MAX_IMPROVER_SHARE)))
        Stages(builders[wins.argmax()])._run(share.part(1 - improver_share))
        return Stages(self.improver)._run(share._replace(known=runner.best_for(share)))


def _is_better(score: Any, other: Any) -> Bool[np.ndarray, "*shape"]:
    """The same rewards in another order may differ a little."""
    return np.greater(score, other) & ~np.isclose(score, other, rtol=_ROUNDING, atol=0)
