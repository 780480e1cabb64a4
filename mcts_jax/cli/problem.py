"""What `evaluate` is to solve, and with which model."""

import argparse
import dataclasses
from typing import Any, NamedTuple

import jax

import mcts_jax as mj
from mcts_jax.cli import games, own_code
from mcts_jax.models import catalog
from mcts_jax.solving.budget import require_memory

_RESULT_BYTES_A_MOVE = 150  # as Python lists, on the way to JSON


class Problem(NamedTuple):
    env: Any
    states: Any
    model: mj.Model | None


def set_up(options: argparse.Namespace) -> Problem:
    model = load_model(options.model, options)
    # A model brings its game. Only a file of boards, and flags, change that.
    game = model.game if model else catalog.describe("samegame")
    env = games.from_flags(options, game, is_stored=model is not None)
    if options.boards:
        return _from_file(env, model, options)
    needed = options.random * env.max_steps * _RESULT_BYTES_A_MOVE
    require_memory(needed, f"the result of {options.random:,} boards", "lower --random")
    deal = jax.jit(mj.initial_states, static_argnums=(0, 2))
    return Problem(env, deal(env, jax.random.key(options.seed or 0), options.random), model)


def load_model(source: str | None, options: argparse.Namespace) -> mj.Model | None:
    """`--network` serves whichever of a match's two models has a network of its own."""
    if source is None:
        return None
    try:
        return mj.load_model(source)
    except mj.ModelError:
        if options.network is None:
            raise
    return mj.load_model(source, network=own_code.load_network(options.network))


def _from_file(env: Any, model: mj.Model | None, options: argparse.Namespace) -> Problem:
    if not isinstance(env, mj.envs.SameGame):
        raise ValueError(f"--boards is for SameGame, and the game or model is {type(env).__name__}")
    if options.size or options.colors:
        raise ValueError("--size and --colors are for --random: a file gives its own")
    grids = mj.envs.read_boards(options.boards, zero_is_empty=options.zero_is_empty)
    fitted = env.fitted_to(grids)
    if model is not None and not _plays(model, fitted):
        # A network of fixed size can still play a smaller board, in its corner.
        sizes = {x: max(vars(env)[x], vars(fitted)[x]) for x in ("width", "height", "colors")}
        fitted = dataclasses.replace(env, **sizes)
    return Problem(fitted, fitted.from_grids(grids), model)


def _plays(model: mj.Model, env: Any) -> bool:
    try:
        model.check_plays(env)
    except mj.ModelError:
        return False
    return True
