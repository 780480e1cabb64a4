"""The best game of each state so far, and what has been spent on it."""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from mcts_jax.search.moves.solution import Solution
from mcts_jax.solvers.record import SearchRecord
from mcts_jax.solving.batch_search import BatchSearch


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
