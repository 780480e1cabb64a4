"""When a run ends: after its generations, after its minutes, or on SIGTERM."""

import contextlib
import signal
from collections.abc import Iterator
from time import perf_counter

import jax
import numpy as np
from jax.experimental import multihost_utils

from mcts_jax._base import devices
from mcts_jax._base.signals import hearing
from mcts_jax.config.options import TrainingConfig

_RECENT_GENERATIONS = 9


class Budget:
    """Every host must make the same calls, since all go by the clock of the first."""

    def __init__(self, config: TrainingConfig, history: list[dict[str, float]]) -> None:
        self._config = config
        self._began = perf_counter() - sum(line["seconds"] for line in history)
        self._is_out_of_time = bool(history) and self.is_out_of_time()

    def share_done(self, generations: float) -> float:
        """Of the whole run, once so many generations are done. It is 1 or more at the end."""
        if not self._config.minutes:
            return generations / self._config.generations
        share = (perf_counter() - self._began) / (60 * self._config.minutes)
        if jax.process_count() > 1:
            return float(multihost_utils.broadcast_one_to_all(np.float32(share)))
        return share

    def seconds_left(self, history: list[dict[str, float]]) -> float | None:
        """At the recent pace. The first generation tells none, since it compiles."""
        recent = [line["seconds"] for line in history[1:][-_RECENT_GENERATIONS:]]
        if self._config.minutes or not recent:
            return None
        return float(np.median(recent)) * (self._config.generations - len(history))

    def is_out_of_time(self) -> bool:
        """Once it has said no, the run has another generation, which will then evaluate."""
        self._is_out_of_time = bool(self._config.minutes) and self.share_done(0) >= 1
        return self._is_out_of_time

    def is_spent(self, generations: int) -> bool:
        if self._config.minutes:
            return self._is_out_of_time
        return generations >= self._config.generations


class Terminated(SystemExit):
    """SIGTERM asks for the process to end, so this does that unless it is caught."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


class Termination:
    """Every host must make the same calls, since the signal may reach only one."""

    def __init__(self) -> None:
        self._is_heard = self._stops_at_once = False

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        with hearing(signal.SIGTERM, self._hear):
            yield
        self.check()

    @contextlib.contextmanager
    def at_once(self) -> Iterator[None]:
        """A lone host need not wait for the next `check`, which a compilation would delay."""
        self._stops_at_once = jax.process_count() == 1
        try:
            self.check()
            yield
        finally:
            self._stops_at_once = False

    def check(self) -> None:
        if devices.on_any_host(self._is_heard):
            raise Terminated

    def _hear(self) -> None:
        self._is_heard = True
        if self._stops_at_once:
            raise Terminated
