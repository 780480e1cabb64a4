"""Learns how fast a program works from the steps of the search itself, and keeps them short."""

import math

import numpy as np

from mcts_jax.solvers.protocol import UNLIMITED, Effort

_LONGEST_CALL, _SHORTEST_CALL = 0.5, 0.004  # seconds; between calls the host hears Ctrl-C
_CALLS_TO_THE_END = 8  # a call takes at most this share of the time that is left
_GROWTH = 4  # of a call's work, since the first rates are rough
_OPENING = 0.1  # of a batch's time


class Meter:
    """A call takes `level_seconds` for each of its levels, and its work goes at some `rate`."""

    def __init__(self, rate: float = 0.0) -> None:
        self.opening_rate = rate  # late in a game it may be far higher
        self.level_seconds = math.inf
        self.restart(math.inf)

    @property
    def rate(self) -> float:
        return self._work / self._seconds if self._seconds else 0.0

    @property
    def overhead(self) -> float:
        return self.level_seconds * self.rate if self.level_seconds < math.inf else 0.0

    def restart(self, seconds: float) -> None:
        """For a batch that has so many seconds."""
        self._seconds = _call_seconds(seconds) if self.opening_rate else 0.0
        self._work = self.opening_rate * self._seconds
        self._opening_left = _OPENING * seconds
        self._last_work = 0.0
        self._is_first_call, self._is_provisional = True, False

    def effort(self, seconds_left: float, work_left: float = UNLIMITED) -> Effort:
        now = min(_GROWTH * self._last_work, self.rate * _call_seconds(seconds_left))
        remaining = work_left if seconds_left == math.inf else self.rate * seconds_left
        return Effort(*np.array([max(now, 1), max(remaining, 0), self.overhead], np.float32))

    def learn(self, work: float, levels: int, seconds: float, seconds_left: float) -> None:
        """Takes in one call. Those of the last moments count most.

        A batch's first call does little work, and waits for its fresh memory, which can take
        longer than many later calls. It therefore counts only while nothing else is known.
        """
        if levels:
            self.level_seconds = min(self.level_seconds, seconds / levels)
        working = max(seconds - levels * self.level_seconds, seconds / 4) if levels else seconds
        if not self.rate or self._is_provisional:
            self._work, self._seconds = work, working
            self._is_provisional = self._is_first_call
        elif not self._is_first_call:
            kept = math.exp(-seconds / _call_seconds(seconds_left))
            self._work = kept * self._work + work
            self._seconds = kept * self._seconds + working
        self._is_first_call = False
        self._last_work = work + levels * self.overhead
        if self._opening_left > 0:
            self._opening_left -= 0 if self._is_provisional else seconds
            self.opening_rate = self.rate


def _call_seconds(seconds_left: float) -> float:
    return min(max(seconds_left / _CALLS_TO_THE_END, _SHORTEST_CALL), _LONGEST_CALL)
