"""Time and memory: how much a search may use."""

import contextlib
import math
import signal
import time
from pathlib import Path
from typing import NamedTuple

import jax
import psutil

from mcts_jax import _devices as devices
from mcts_jax._signals import hearing

FEWER_SIMULATIONS = "lower --simulations, or `simulations` in Python"
_SAFE_SHARE = 0.97  # of the time, since the last step can overrun its estimate
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class Budget(NamedTuple):
    """One of the two is None."""

    seconds: float | None  # for all states together
    simulations: int | None  # a move

    def __str__(self) -> str:
        if self.seconds is None:
            return f"at {self.simulations:,} simulations a move"
        return f"for {self.seconds:,g} s"


class Clock:
    """Counts the seconds of search. Ctrl-C spends whatever is left."""

    def __init__(self, seconds: float | None) -> None:
        self.interrupted = False
        self.budget = math.inf if seconds is None else _SAFE_SHARE * seconds
        self.start()

    def start(self) -> None:
        self._began = time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def left_until(self, deadline: float) -> float:
        return 0.0 if self.interrupted else deadline - self.elapsed

    def hearing_ctrl_c(self) -> contextlib.AbstractContextManager[None]:
        """The first Ctrl-C only ends the time. A second interrupts as usual."""

        def interrupt() -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        return hearing(signal.SIGINT, interrupt)


def lanes() -> int:
    """How many simulations at once keep a device busy."""
    return 256 if devices.are_cpus(devices.local_mesh()) else 8192


def device_memory() -> float:
    """The bytes that one device can spare."""
    if stats := jax.local_devices()[0].memory_stats():
        return stats["bytes_limit"] - stats["bytes_in_use"]
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(_CONTAINER_LIMIT.read_text()))
    return free / devices.local_mesh().size


def require_memory(needed: float, what: str, advice: str) -> None:
    if needed > (free := device_memory()):
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, "
            f"and a device has {free / 2**30:,.1f} GiB free: {advice}"
        )


def even_split(total: int, most: int) -> int:
    """The size of the fewest equal batches of at most `most`."""
    return math.ceil(total / math.ceil(total / most))


def power_of_two(least: float) -> int:
    """Sizes that repeat from run to run are found in the compilation cache."""
    return 1 << max(math.ceil(math.log2(max(least, 1))), 0)
