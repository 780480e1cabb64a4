"""Runs an accelerator's programs on this machine.

`python -m benchmarks.as_if gpu evaluate.py --random 4` does so for a script.
"""

import contextlib
import runpy
import sys
from collections.abc import Iterator
from unittest import mock

import jax

from mcts_jax._base import platforms


@contextlib.contextmanager
def as_if_on(platform: str) -> Iterator[None]:
    """What is traced here takes the paths of "gpu" or "tpu", wherever it runs."""
    jax.clear_caches()
    try:
        with mock.patch.object(platforms, "known_platform", lambda: platform):
            yield
    finally:
        jax.clear_caches()


if __name__ == "__main__":
    _, platform, *sys.argv = sys.argv
    with as_if_on(platform):
        runpy.run_path(sys.argv[0], run_name="__main__")
