"""Ends a run on SIGTERM, at one point on all hosts, and never while it is being saved."""

import contextlib
import math
import signal
import time
from collections.abc import Iterator

from mcts_jax import _devices as devices
from mcts_jax._signals import hearing

_GRACE_SECONDS = 10.0  # schedulers commonly wait 30 before they kill


class Terminated(SystemExit):
    """SIGTERM asks for the process to end, so this does that unless it is caught."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


class Termination:
    """Every host must make the same calls, since the signal may reach only one."""

    def __init__(self) -> None:
        self._heard_at = math.inf

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        with hearing(signal.SIGTERM, self._hear):
            yield
        self.between_generations()

    def between_generations(self) -> None:
        self._stop_after(0.0)

    def within_generation(self) -> None:
        """A generation that is nearly done may finish."""
        self._stop_after(_GRACE_SECONDS)

    def _hear(self) -> None:
        self._heard_at = min(self._heard_at, time.monotonic())

    def _stop_after(self, seconds: float) -> None:
        if devices.on_any_host(time.monotonic() - self._heard_at >= seconds):
            raise Terminated
