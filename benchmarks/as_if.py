"""Runs an accelerator's programs on this machine.

`python -m benchmarks.as_if gpu evaluate --random 4` does so for a command of `mcts-jax`.
"""

import contextlib
import sys
from collections.abc import Iterator
from unittest import mock

import jax

from mcts_jax._base import platforms
from mcts_jax.cli.main import main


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
    with as_if_on(sys.argv[1]):
        sys.exit(main(sys.argv[2:]))
