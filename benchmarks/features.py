"""What some parts of `solve` are worth: its scores with each, less those without it.

Both sides solve the same random states in the same number of seconds, one after the other.
"""

import argparse
import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import hardware, mean_and_margin, table
from benchmarks.problems import SetCover, Tardiness

_STATES = 200


class Feature(NamedTuple):
    constant: str  # which turns it off, if it has the value `off`
    off: Any
    make_game: Callable[[], Any]
    method: str | None
    seconds: float  # for each state
    states_per_call: int = _STATES


_TRIALS = ("mcts_jax.solvers.portfolio._SECONDS_FOR_TRIALS", math.inf)
_BEAM = "mcts_jax.solvers.beam.sizing."
FEATURES = {
    "trials, 40 jobs": Feature(*_TRIALS, lambda: Tardiness(40), None, 0.15),
    "trials, set cover": Feature(*_TRIALS, SetCover, None, 0.15),
    "teams": Feature(
        _BEAM + "_SECONDS_FOR_A_TEAM", math.inf, lambda: Tardiness(40), "beam", 0.6, 1
    ),
}


def scores(feature: Feature, *, is_on: bool) -> np.ndarray:
    env, count = feature.make_game(), feature.states_per_call
    states = mj.initial_states(env, jax.random.key(39), _STATES)
    options: dict[str, Any] = {"method": feature.method, "seconds": feature.seconds}
    found = []
    with contextlib.nullcontext() if is_on else mock.patch(feature.constant, feature.off):
        for first in range(0, _STATES, count):
            some = jax.tree.map(lambda x, first=first: x[first : first + count], states)
            found.append(mj.solve(env, some, progress=False, **options).solution.score)
    return np.concatenate(found)


def row(name: str) -> list[str]:
    on, off = (scores(FEATURES[name], is_on=is_on) for is_on in (True, False))
    return [
        name,
        f"{FEATURES[name].seconds:g}",
        f"{on.mean():,.5g}",
        mean_and_margin(on - off, digits=3),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--features", nargs="+", choices=FEATURES, default=list(FEATURES))
    rows = map(row, parser.parse_args().features)
    table(f"{_STATES} states, on {hardware()}", ["feature", "seconds", "mean", "its lead"], rows)


if __name__ == "__main__":
    main()
