"""What `evaluate` is to solve, and with which model."""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax

import mcts_jax as mj
from mcts_jax import catalog
from mcts_jax._base.files import as_json
from mcts_jax.cli import own_code
from mcts_jax.cli.flags import game_of
from mcts_jax.environment import optional
from mcts_jax.solving.memory import require_room_for_games


class Problem(NamedTuple):
    env: Any
    states: Any
    model: mj.Model | None


def set_up(options: argparse.Namespace) -> Problem:
    model = load_model(options.model, options)
    # A model brings its game. Only a file of boards, and flags, change that.
    game = model.game if model else catalog.describe("samegame")
    env = game_of(options, game, is_stored=model is not None)
    if options.boards:
        return _from_file(env, model, options)
    if options.instances:
        return Problem(env, mj.load_states(options.instances, env), model)
    require_room_for_games(env, options.random)
    deal = jax.jit(lambda key: mj.initial_states(env, key, options.random))
    return Problem(env, deal(jax.random.key(options.seed or 0)), model)


def load_model(source: str | None, options: argparse.Namespace) -> mj.Model | None:
    """`--network` serves whichever of a match's two models has a network of its own."""
    if source is None:
        return None
    try:
        return mj.load_model(source)
    except mj.ModelError:
        if options.network is None:
            raise
    return mj.load_model(source, network=own_code.load_function(options.network))


def starting_games(problem: Problem, path: str) -> list[list[int] | None]:
    """The actions of each board, from a file of moves. One that has no score has none."""
    env = problem.env
    if isinstance(env, mj.envs.SameGame):
        boards = mj.envs.replay_moves(env, problem.states, mj.envs.read_moves(path))
        return [[env.action_at(*cell) for cell in board["moves"]] for board in boards]
    actions = {as_json(optional(env).describe_action(x)): x for x in range(env.num_actions)}
    try:
        boards = json.loads(Path(path).read_bytes())["boards"]
        return [
            None
            if board.get("score", 0) is None
            else [actions[as_json(move)] for move in board["moves"]]
            for board in boards
        ]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a result file of this game: {error!r}") from error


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
