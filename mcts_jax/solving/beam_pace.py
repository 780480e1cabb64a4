"""Shares a beam's time among its levels."""

import numpy as np
from jaxtyping import Float

from mcts_jax.beam.ranking import Ranking
from mcts_jax.solving.batches import Batch, Solved
from mcts_jax.solving.beam_program import Level
from mcts_jax.solving.budget import Clock

# The time of a level, from a game's start to its end.
_FALLING = (1.0, 0.85, 0.7, 0.5, 0.1)  # an even width: early levels have more and longer work
_RISING = (0.3, 1.0, 2.0, 3.0, 1.0)  # a diverse beam gains most where values can tell the end


class Pace:
    """What the plays so far have shown."""

    def __init__(self, ranking: Ranking, solved: Solved, trial: list[Level]) -> None:
        self._schedule = _RISING if ranking.diversity and not ranking.rollout else _FALLING
        self.rate = max(max(level.moves, 1) / level.seconds for level in trial)  # moves a second
        self.length = max(int(solved.solution.length.max()), 1)  # of a game
        self.learn(solved, trial)

    def learn(self, solved: Solved, levels: list[Level]) -> None:
        self.length = max((self.length + int(solved.solution.length.max())) // 2, 1)
        self.quickest = self.length * min(level.seconds for level in levels)  # a play's seconds

    def share_after(self, opening: float) -> float:
        """Of a whole game's time."""
        progress = np.linspace(0, 1, 100)
        return float(np.average(progress >= opening, weights=self._weights(progress)))

    def affordable(self, batch: Batch, clock: Clock, opening: float, levels: list[Level]) -> float:
        """The moves that fit the next level's share of the time."""
        rate, upkeep = self.rate, min((level.seconds for level in levels), default=0)
        if levels and levels[-1].seconds > 3 * upkeep:
            rate = levels[-1].moves / (levels[-1].seconds - upkeep)
        skipped = int(opening * self.length)
        to_come = levels_left(levels, self.length - skipped)
        batch.report(len(levels) / (len(levels) + to_come))
        depth = skipped + len(levels)
        weights = self._weights(np.arange(depth, depth + to_come + 1) / (depth + to_come))
        left = clock.left_until(batch.deadline)
        return rate * max(left - upkeep * len(weights), left / 4, 0) * weights[0] / weights.sum()

    def _weights(self, progress: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
        return np.interp(progress, np.linspace(0, 1, len(self._schedule)), self._schedule)


def levels_left(levels: list[Level], length: int) -> float:
    """A game seldom ends in fewer moves than it has to choose from."""
    choices = levels[-1].moves / max(levels[-1].positions, 1) if levels else 1
    return max(length - len(levels), choices, 1)
