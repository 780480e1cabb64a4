"""Divides the time among several searches, by how they do on the first few states.

Some searches find games of their own. One more, the *improver*, goes on from the best of them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from mcts_jax._pytree import joined, take
from mcts_jax.environment import States, batch_size
from mcts_jax.solving.batches import Batch, Result, Solver, better_of, solve_in_batches
from mcts_jax.solving.budget import Budget, Clock

BUILDERS, IMPROVER = ("beam", "rollout-beam", "nrpa"), "annealing"

_TRIAL_STATES, _TRIAL_STATES_SHARE = 8, 1 / 32  # whichever is more
_TRIAL_SHARE = 0.08  # of all the time: the most for each search
_USUAL_SHARE = 0.5  # of a state's time: what each search is sized for
_IMPROVERS_SHARES = (0.1, 0.8)  # of the rest, if it improved none of the trial's games, and all
_ROUNDING = 1e-6

Member: TypeAlias = Callable[[Budget, States], Solver]


def make(builders: Sequence[Member], improver: Member, limit: Budget, states: States) -> Solver:
    if limit.seconds is None:
        raise ValueError("the portfolio divides time: give it seconds, not simulations")
    count, seconds = batch_size(states), limit.seconds
    tried = max(min(count, _TRIAL_STATES), int(count * _TRIAL_STATES_SHARE))
    some, usual_share = take(states, np.arange(tried)), _USUAL_SHARE * tried / count
    *solvers, improving = (
        member(Budget(seconds * usual_share, None), some) for member in (*builders, improver)
    )
    each = min(_TRIAL_SHARE, usual_share)
    solvers = [x for x in solvers if x.quickest * math.ceil(tried / x.size) <= each * seconds]

    def solve(batch: Batch, clock: Clock) -> Result:
        done = 0.0

        def run(solver: Solver, share: float, **changes: Any) -> Result:
            nonlocal done
            key = jax.random.fold_in(batch.key, int(done * 2**30))
            part = batch.part(done, done := done + share, clock)._replace(key=key, **changes)
            return solve_in_batches(solver, part, clock)

        trial = {"states": some, "distinct": tried}
        results = [run(solver, each, **trial) for solver in solvers]
        best, records = results[0]
        for solved, _ in results[1:]:
            best = better_of(best, solved)
        improved, _ = run(improving, each, known=best.solution, **trial)

        scores = np.array([solved.solution.score for solved, _ in results])
        wins = _is_better(scores[:, None], scores[None]).sum((1, 2))
        gains = _is_better(improved.solution.score, best.solution.score).mean()
        share = float(np.interp(gains, (0, 1), _IMPROVERS_SHARES))
        found, _ = run(solvers[wins.argmax()], (1 - done) * (1 - share), recorded=[])
        first = better_of(better_of(best, improved), take(found, slice(tried)))
        found = joined([first, take(found, slice(tried, None))])
        return better_of(found, run(improving, 1 - done, known=found.solution)[0]), records

    return Solver(count, solve)


def _is_better(
    score: Float[Array | np.ndarray, "*#shape"], other: Float[Array | np.ndarray, "*#shape"]
) -> Bool[np.ndarray, "*shape"]:
    """The same rewards in another order may differ a little."""
    return np.greater(score, other) & ~np.isclose(score, other, rtol=_ROUNDING, atol=0)
