"""Timing, intervals and tables."""

import contextlib
import functools
import itertools
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

_ENOUGH_SECONDS, _TURNS = 0.5, 3


class Timed(NamedTuple):
    seconds: float  # the best run
    compile_seconds: float
    peak_bytes: int  # that XLA plans for: arguments, results and scratch space
    result: Any


def timer(function: Callable[..., Any], *example: Any) -> Callable[..., Timed]:
    """Compiles once. Each call then takes the best of two runs or more, or one long run."""
    began = time.perf_counter()
    compiled = jax.jit(function).lower(*example).compile()
    compile_seconds, memory = time.perf_counter() - began, compiled.memory_analysis()
    peak = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes

    def measure(*arguments: Any) -> Timed:
        runs: list[float] = []
        while sum(runs) < (_ENOUGH_SECONDS if len(runs) > 1 else 5):
            began = time.perf_counter()
            result = jax.block_until_ready(compiled(*arguments))
            runs.append(time.perf_counter() - began)
        return Timed(min(runs), compile_seconds, peak, result)

    return measure


def timed_in_turn(*calls: tuple[Any, ...]) -> list[Timed]:
    """Each call is a function and its arguments. They take turns, so a slow spell hits them all."""
    timers = [functools.partial(timer(*call), *call[1:]) for call in calls]
    turns = [[measure() for measure in timers] for _ in range(_TURNS)]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True)]


def hardware() -> str:
    # Earlier releases have no such module, and the comparisons with them import this file.
    from mcts_jax._base import devices

    name = jax.devices()[0].device_kind
    if jax.default_backend() == "cpu":
        name = platform.processor() or platform.machine()
        with contextlib.suppress(OSError, IndexError):
            name = (
                Path("/proc/cpuinfo")
                .read_text()
                .split("model name")[1]
                .splitlines()[0]
                .strip("\t: ")
            )
        cores = devices.cores()
        name += ", one core" if cores == 1 else f", {cores} cores"
    return f"{name}; JAX {jax.__version__} on {jax.default_backend()}"


def mean_and_margin(values: Any, confidence: float = 0.95, digits: int = 0) -> str:
    """The mean ± the half-width of Student's interval."""
    values = np.asarray(values, float).ravel()
    margin = stats.sem(values) * stats.t.ppf((1 + confidence) / 2, len(values) - 1)
    return f"{values.mean():z,.{digits}f} ± {margin:,.{digits}f}"


def win_rate(match: Any) -> str:
    low, high = match.interval()
    return f"{match.win_rate:.2f} ({low:.2f} to {high:.2f})"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Prints a Markdown table, each row as it comes, and returns it."""
    lines = [f"\n## {title}\n"]
    print(lines[0])
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        lines.append(f"| {' | '.join(map(str, row))} |")
        print(lines[-1], flush=True)
    return "\n".join(lines) + "\n"
