"""Ends a run on SIGTERM, at one point on all hosts, and never while it is being saved."""

import contextlib
import signal
from collections.abc import Iterator

import jax

from mcts_jax._base import devices
from mcts_jax._base.signals import hearing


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
