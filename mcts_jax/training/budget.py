"""When a run ends: after its generations, after its minutes, or on SIGTERM."""

import contextlib
import signal
from collections.abc import Callable, Iterator
from time import perf_counter

import jax
import numpy as np
from jax.experimental import multihost_utils

from mcts_jax._base import devices
from mcts_jax._base.signals import hearing
from mcts_jax.config.options import TrainingConfig

_RECENT_GENERATIONS = 9
_EVALUATION_SHARE = 0.1  # of a run's minutes; its baselines may take as much
_ENDED = "ended_after_minutes"  # a metric of the generation in which the time ran out


class _OutOfTimeError(Exception):
    """Ends the baselines."""


class Budget:
    """Every host must make the same calls, since all go by the clock of the first."""

    def __init__(self, config: TrainingConfig, history: list[dict[str, float]]) -> None:
        self._config, self._lap_began = config, perf_counter()
        self._began = self._lap_began - sum(line["seconds"] for line in history)
        self._evaluating = self._reserve = 0.0  # seconds: of all evaluations, and for the last
        has_ended = bool(history) and history[-1].get(_ENDED, 0) >= config.minutes
        self._is_out_of_time = has_ended or (bool(history) and self.is_out_of_time())

    def share_done(self, generations: float) -> float:
        """Of the whole run, once so many generations are done. It is 1 or more at the end."""
        if not self._config.minutes:
            return generations / self._config.generations
        share = (perf_counter() - self._began) / (60 * self._config.minutes - self._reserve)
        if jax.process_count() > 1:
            return float(multihost_utils.broadcast_one_to_all(np.float32(share)))
        return share

    def end_generation(self) -> dict[str, float]:
        """Its metrics. Its seconds include those in which the last one was saved."""
        began, self._lap_began = self._lap_began, perf_counter()
        ending = {_ENDED: self._config.minutes} if self._is_out_of_time else {}
        return {"seconds": self._lap_began - began} | ending

    def affords_evaluation(self) -> bool:
        is_over = self._evaluating > _EVALUATION_SHARE * (perf_counter() - self._began)
        return not (self._config.minutes and devices.on_any_host(is_over))

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """The last evaluation will take about as long, and training then ends so much earlier."""
        began = perf_counter()
        yield
        seconds = perf_counter() - began
        self._evaluating += seconds
        self._reserve = min(seconds, _EVALUATION_SHARE * 60 * self._config.minutes)

    @contextlib.contextmanager
    def baseline(self, report: Callable[..., None]) -> Iterator[Callable[..., None]]:
        """Gives a `report` that ends the block once it has had its share of the minutes."""
        deadline = perf_counter() + _EVALUATION_SHARE * 60 * self._config.minutes

        def report_in_time(stage: str, done: int, total: int) -> None:
            is_late = done < total and perf_counter() > deadline
            if self._config.minutes and devices.on_any_host(is_late):
                raise _OutOfTimeError
            report(stage, done, total)

        with contextlib.suppress(_OutOfTimeError):
            yield report_in_time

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
