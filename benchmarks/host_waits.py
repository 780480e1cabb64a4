"""How often a GPU would wait for the host: once for each test of a loop of unknown length.

The GPU's program runs on this machine, with a counter in each such loop. XLA merges loops that do
the same to the same arrays, so their tests count once.
"""

import collections
import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from flax import nnx

import mcts_jax as mj
from benchmarks.common import table
from envs import SameGame
from mcts_jax._base import platforms
from mcts_jax._base.arrays import to_stored

_HELPERS = ("pytree.py", "platforms.py")


@contextlib.contextmanager
def as_if_on(platform: str) -> Iterator[None]:
    """What is traced here takes the paths of "gpu" or "tpu", wherever it runs."""
    jax.clear_caches()
    try:
        with mock.patch.object(platforms, "known_platform", lambda: platform):
            yield
    finally:
        jax.clear_caches()


def waits(
    env: Any, algorithm: mj.Algorithm, boards: int = 256, simulations: int = 100
) -> dict[str, float]:
    """For each loop, its tests a simulation."""
    tests, while_loop = collections.defaultdict[str, set[int]](set), jax.lax.while_loop

    def counted_loop(going: Callable[[Any], Any], body: Any, start: Any) -> Any:
        callers = [x for x in inspect.stack(0)[1:] if "/jax/" not in x.filename]
        if _has_known_length(callers):
            return while_loop(going, body, start)
        name = next(x.function for x in callers if not x.filename.endswith(_HELPERS))

        def note(*arrays: Any) -> None:
            tests[name].add(hash(tuple(np.asarray(x).tobytes() for x in arrays)))

        def counted(carry: Any) -> Any:
            jax.debug.callback(note, *map(to_stored, jax.tree.leaves(carry)))
            return going(carry)

        return while_loop(counted, body, start)

    with as_if_on("gpu"), mock.patch.object(jax.lax, "while_loop", counted_loop):
        key = jax.random.key(0)
        states = mj.initial_states(env, key, boards)
        options = {"algorithm": algorithm, "num_simulations": simulations}
        jax.jit(functools.partial(mj.run_search, env, **options))(states, key)
        jax.effects_barrier()
    return {name: len(seen) / simulations for name, seen in tests.items()}


def _has_known_length(callers: list[inspect.FrameInfo]) -> bool:
    counts = (x.frame.f_locals["count"] for x in callers[:2] if x.function == "count_loop")
    return isinstance(next(counts, None), int)


def searches() -> dict[str, mj.Algorithm]:
    network = mj.networks.ResidualNetwork((15, 15, 16), 225, channels=8, blocks=1, rngs=nnx.Rngs(0))
    return {"mcts": mj.algorithms.mcts(), "gumbel": mj.algorithms.gumbel(network)}


def main() -> None:
    def row(name: str, algorithm: mj.Algorithm) -> list[str]:
        each = waits(SameGame(), algorithm)
        return [
            name,
            f"{sum(each.values()):.1f}",
            ", ".join(f"{x} {n:.1f}" for x, n in each.items()),
        ]

    rows = (row(*search) for search in searches().items())
    table("256 boards, 100 simulations", ["search", "waits a simulation", "by loop"], rows)


if __name__ == "__main__":
    main()
