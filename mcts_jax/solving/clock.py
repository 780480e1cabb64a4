"""The seconds of a search, and the ways to end it early."""

import contextlib
import math
import signal
from collections.abc import Iterator
from time import perf_counter

from mcts_jax._base.signals import hearing

_SAFE_SHARE = 0.97  # of the time, since the last step can overrun its estimate


class Stopped(BaseException):
    """Ends a search's schedule early. Like Ctrl-C, it must pass any `except Exception`."""


class Clock:
    """Counts the seconds of search. It stands still while a program compiles and loads."""

    def __init__(self, seconds: float | None) -> None:
        self.budget = math.inf if seconds is None else _SAFE_SHARE * seconds
        self.is_stopped = self.is_interrupted = self._is_compiling = False
        self._began = perf_counter()

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._began

    def seconds_until(self, deadline: float) -> float:
        return 0.0 if self.is_stopped else deadline - self.elapsed

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        if self.is_stopped:
            raise Stopped
        began, self._is_compiling = perf_counter(), True
        try:
            yield
        finally:
            self._is_compiling = False
            self._began += perf_counter() - began

    def hearing_ctrl_c(self) -> contextlib.AbstractContextManager[None]:
        """The first Ctrl-C ends the time, and any compilation. A second interrupts as usual."""

        def interrupt() -> None:
            self.is_stopped = self.is_interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)
            if self._is_compiling:
                raise Stopped

        return hearing(signal.SIGINT, interrupt)
