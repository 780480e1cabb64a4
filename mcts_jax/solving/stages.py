"""Plays a batch several times. A play may take up the best game so far at some move."""

import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from mcts_jax._pytree import take
from mcts_jax.search.solution import Solution
from mcts_jax.solving.batches import Batch, Result, best_copies, better_of
from mcts_jax.solving.budget import Clock

Play: TypeAlias = Callable[[Batch, float], Result]
"""Plays on from an *opening*: that share of the moves of the batch's `known` games."""


def opening_of(games: Solution, share: float) -> Solution:
    """For `play.follow`, which reads no score."""
    length: Any = (games.length * share).astype(np.int32)
    return games._replace(length=length)


def play_in_stages(
    play: Play,
    openings: Float[np.ndarray, " stages"],
    costs: Float[np.ndarray, " stages"],
    is_worth_more: Callable[[float], bool],
    batch: Batch,
    clock: Clock,
) -> Result:
    """Shares the time by `costs`, and goes on while the seconds left are worth more plays."""
    done = np.append(0, np.cumsum(costs)) / np.sum(costs)
    solved, records = play(batch.part(0, done[1], clock), 0)
    for number in itertools.count(1):
        left, is_planned = clock.left_until(batch.deadline), number < len(openings)
        if left <= 0 or not (is_planned or is_worth_more(left)):
            break
        part = batch._replace(report=lambda _: None)
        if is_planned:
            part = batch.part(done[number], done[number + 1], clock)
        best, opening = solved.solution, openings[number % len(openings)]
        part = part._replace(
            key=jax.random.fold_in(batch.key, number),
            known=take(best, best_copies(best, batch.distinct)[batch.board]),
            recorded=[] if opening else batch.recorded,
        )
        again, new_records = play(part, opening)
        is_better = again.solution.score > best.score
        records |= {lane: x for lane, x in new_records.items() if is_better[lane]}
        solved = better_of(solved, again)
    return solved, records
