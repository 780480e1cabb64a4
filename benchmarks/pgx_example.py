"""How soon our default and pgx's AlphaZero example get strong at Connect Four.

It runs the example's own `train.py`, from a checkout of pgx, and needs its `omegaconf` and
`pydantic`. The example's logging and its downloaded opponent are replaced by stand-ins. Both
sides' networks are then played by the same search, against the same opponent.
"""

import argparse
import contextlib
import functools
import inspect
import runpy
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import haiku  # noqa: F401  # before `sys.modules` is patched, which would forget it
import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import hardware, table, win_rate
from mcts_jax._base import devices

GAME = "connect_four"
SHARES = (1 / 8, 1 / 4, 1 / 2, 1)  # of the time, at which the networks are played
# The example's defaults are for Go on a GPU, where one of its iterations would take hours here.
SIZES = "num_channels=32 num_layers=2 num_simulations=16 selfplay_batch_size=64 max_num_steps=64"
LEARNING = "training_batch_size=128 learning_rate=0.003"


class Snapshot(NamedTuple):
    seconds: float  # since the start, compilation included
    network: Any


class _OutOfTimeError(Exception):
    pass


def _replicated(values: Any, targets: list[Any]) -> Any:
    """`jax.device_put_replicated`, which the example uses and newer versions of JAX lack."""
    return jax.tree.map(lambda x: np.stack([x] * len(targets)), values)


def train_theirs(folder: Path, options: list[str], seconds: float) -> list[Snapshot]:
    snapshots, began = [], time.perf_counter()

    @functools.cache
    def applying(forward: Any) -> Callable[..., Any]:
        return lambda model, seen: forward.apply(*model, seen, is_eval=True)[0]

    def log(_: dict[str, Any]) -> None:
        script = inspect.stack()[1].frame.f_globals
        model = jax.tree.map(lambda x: x[0], jax.device_get(script["model"]))
        network = jax.tree_util.Partial(applying(script["forward"]), model)
        snapshots.append(Snapshot(time.perf_counter() - began, network))
        if snapshots[-1].seconds > seconds:
            raise _OutOfTimeError

    def uniform(observations: jax.Array) -> tuple[np.ndarray, None]:
        return np.zeros((len(observations), 7), np.float32), None

    endless = [f"env_id={GAME}", "max_num_iters=1000000", "eval_interval=1000000"]
    with (
        mock.patch.dict(sys.modules, wandb=mock.Mock(log=log)),
        mock.patch("pgx.make_baseline_model", lambda _: uniform),
        mock.patch.dict(vars(jax), device_put_replicated=_replicated),
        mock.patch("sys.argv", ["train.py", *endless, *options]),
        mock.patch("sys.path", [str(folder), *sys.path]),
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        contextlib.redirect_stdout(None),
        contextlib.suppress(_OutOfTimeError),
    ):
        runpy.run_path(str(folder / "train.py"), run_name="__main__")
    return snapshots


def train_ours(env: Any, seconds: float) -> list[Snapshot]:
    snapshots, began = [], time.perf_counter()

    def keep(_: dict[str, Any], model: mj.Model) -> None:
        snapshots.append(Snapshot(time.perf_counter() - began, model))

    config = mj.training.preset_for(env, minutes=seconds / 60, evaluate_every=0)
    with tempfile.TemporaryDirectory() as folder:
        mj.training.train(env, config, folder, progress=False, callback=keep)
    return snapshots


def strength(env: Any, snapshots: list[Snapshot], seconds: float) -> str:
    nearest = min(snapshots, key=lambda snapshot: abs(snapshot.seconds - seconds))
    player = mj.Player(mj.algorithms.gumbel(nearest.network, noise_scale=0.0), 32)
    opponent = mj.Player(mj.algorithms.uct(), 400)
    match = mj.play_match(env, jax.random.key(0), player, opponent, games=200, opening_moves=2)
    return f"{win_rate(match)} at {nearest.seconds:.0f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("example", type=Path, help="the folder examples/alphazero of pgx")
    parser.add_argument("--minutes", type=float, default=10.0, help="for each side")
    parser.add_argument("--options", nargs="+", default=[], help="the example's, as NAME=VALUE")
    options = parser.parse_args()
    if count := devices.default_cpu_devices():
        jax.config.update("jax_num_cpu_devices", count)

    env, seconds = mj.adapters.PgxGame(GAME), 60 * options.minutes
    their_options = [*SIZES.split(), *LEARNING.split(), *options.options]
    runs = train_ours(env, seconds), train_theirs(options.example.resolve(), their_options, seconds)
    rows = ([strength(env, run, share * seconds) for run in runs] for share in SHARES)
    title = f"The win rate of 32 simulations against UCT with 400, on {hardware()}"
    table(title, ["our default", "pgx's example"], rows)


if __name__ == "__main__":
    main()
