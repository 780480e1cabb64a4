"""Times a function on JAX's default device, with its compilation apart."""

import time
import timeit
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

_RUNS = 3


class Timed(NamedTuple):
    result: Any
    seconds: float  # of the best run
    compile_seconds: float


def timed(function: Callable[..., Any], *arguments: Any, **compiler_options: Any) -> Timed:
    began = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile(compiler_options or None)
    compile_seconds = time.perf_counter() - began
    result = jax.device_get(program(*arguments))
    runs = timeit.repeat(lambda: jax.block_until_ready(program(*arguments)), repeat=_RUNS, number=1)
    return Timed(result, min(runs), compile_seconds)
