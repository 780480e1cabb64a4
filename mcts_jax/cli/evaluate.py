"""The `evaluate` command."""

import argparse
import signal
from pathlib import Path
from typing import Any

import jax
from rich.console import Console

import mcts_jax as mj
from mcts_jax import _defaults as defaults
from mcts_jax import _devices as devices
from mcts_jax import environment
from mcts_jax._arrays import bytes_of
from mcts_jax._files import check_writable
from mcts_jax._progress import show_progress
from mcts_jax._signals import hearing
from mcts_jax.cli import pictures, report, unused
from mcts_jax.cli.changes import changed, changes_in
from mcts_jax.cli.flag_types import flag_of
from mcts_jax.cli.main import INTERRUPTED
from mcts_jax.cli.problem import Problem, load_model, set_up
from mcts_jax.models.games import describe_game
from mcts_jax.search import run as search
from mcts_jax.solving import methods
from mcts_jax.solving.budget import require_memory


def run(options: argparse.Namespace) -> int:
    _check_outputs(options)
    problem = set_up(options)
    for flag in ("moves", "show"):
        if getattr(options, flag) and not isinstance(problem.env, mj.envs.SameGame):
            raise ValueError(f"--{flag} is only for SameGame")
    console = Console(
        highlight=False, markup=False, soft_wrap=True, quiet=not devices.is_first_host()
    )
    unused.warn_for_problem(options, problem)

    if environment.has_two_players(problem.env):
        return _match(problem, options, console)
    if options.moves:
        return _replay(problem, options, console)
    with hearing(signal.SIGTERM, lambda: signal.raise_signal(signal.SIGINT)):
        return _solve(problem, options, console)


def _check_outputs(options: argparse.Namespace) -> None:
    out = options.json
    if out and (out.is_dir() or out.is_file() or not out.exists()):
        check_writable(out)
        for flag in ("boards", "model", "moves"):
            if (source := getattr(options, flag)) and out.resolve() == Path(source).resolve():
                raise ValueError(f"--json would overwrite the file given to --{flag}")
    if options.pictures:
        options.pictures.mkdir(parents=True, exist_ok=True)
        check_writable(options.pictures / "board.png")


def _method(problem: Problem, options: argparse.Namespace) -> tuple[str, Any]:
    """Its name and its model. A flag that changes a tree search asks for one."""
    name, (env, _, model) = options.method, problem
    is_open = name is None and model is None and changes_in(options)
    if is_open and "tabu" in environment.rollout_policies(env):
        name = "tabu-mcts"
    may_share_time = options.simulations is None and not changes_in(options)
    return methods.resolve(env, name, model, may_share_time=may_share_time)


def _tree_search(name: str, env: Any, model: Any, options: argparse.Namespace) -> mj.Algorithm:
    algorithm = changed(mj.named_algorithm(name, env, model), model, changes_in(options))
    unused.warn_for_search(options, env, algorithm)
    return algorithm


def _solve(problem: Problem, options: argparse.Namespace, console: Console) -> int:
    env, states, _ = problem
    name, model = _method(problem, options)
    changes = changes_in(options)
    if name not in defaults.TREE_SEARCHES and changes:
        raise ValueError(f"{flag_of(next(iter(changes)))} has no meaning for {name}")
    unused.warn_for_method(options, name, env, model)
    result = mj.solve(
        env,
        states,
        seconds=options.seconds,
        simulations=options.simulations,
        method=_tree_search(name, env, model, options) if changes else name,
        model=None if changes else model,
        key=jax.random.key(options.seed or 0),
        leaves=options.leaves,
        record=options.pictures is not None and name not in defaults.SEQUENCE_SEARCHES,
    )

    describe = getattr(env, "describe_action", int)
    boards: list[dict[str, Any]] = [
        {"score": report.whole(score), "moves": list(map(describe, actions[:length].tolist()))}
        for actions, length, score in zip(*result.solution, strict=True)
    ]
    simulations = int(result.simulations.sum())
    report.show_scores(console, boards)
    console.print(f"{name}: {simulations:,} simulations in {result.seconds:.1f} s")
    if result.interrupted:
        console.print("interrupted: these are the best solutions so far")
    summary = {
        "method": name,
        "total": report.whole(sum(board["score"] for board in boards)),
        "simulations": simulations,
        "search_seconds": result.seconds,
        "interrupted": result.interrupted,
    }
    _write(model._view(env) if model else env, options, summary | {"boards": boards})
    actions = result.solution.actions[0, : result.solution.length[0]].tolist()
    pictures.show(problem, options, console, boards, actions, name, result.record)
    return INTERRUPTED if result.interrupted else 0


def _replay(problem: Problem, options: argparse.Namespace, console: Console) -> int:
    env, states, _ = problem
    boards = mj.envs.replay_moves(env, states, mj.envs.read_moves(options.moves))
    report.show_scores(console, boards)
    for number, board in enumerate(boards, 1):
        if not board["finished"]:
            console.print(f"board {number} still has moves, so its score has no bonus or penalty")
    total = sum(board["score"] for board in boards)
    _write(
        env, options, {"total": total, "simulations": 0, "search_seconds": 0.0, "boards": boards}
    )
    actions = [env.action_at(*cell) for cell in boards[0]["moves"]]
    pictures.show(problem, options, console, boards, actions, "the moves given", None)
    return 0


def _match(problem: Problem, options: argparse.Namespace, console: Console) -> int:
    env = problem.env
    if options.seconds:
        raise ValueError("a match is played with --simulations, not --seconds")
    if options.pictures:
        raise ValueError("--pictures is only for games of one player")
    name, model = _method(problem, options)
    opponent, opponent_model = methods.resolve(
        env, options.opponent, load_model(options.opponent_model, options)
    )
    ours = _given(options.simulations, defaults.MATCH_SIMULATIONS)
    sides = (
        mj.Player(_tree_search(name, env, model, options), ours),
        mj.Player(
            mj.named_algorithm(opponent, env, opponent_model),
            _given(options.opponent_simulations, ours),
        ),
    )
    for algorithm, simulations in sides:
        capacity = search.game_capacity(env, algorithm, simulations, None)
        needed = bytes_of(search.tree_shapes(env, problem.states, algorithm, capacity))
        require_memory(needed, "the match", "lower --simulations or --random")
    with show_progress(devices.is_first_host()) as bar:
        bar.stage(f"compiling and playing {options.random:,} games")
        match = mj.play_match(
            env,
            jax.random.key(options.seed or 0),
            *sides,
            games=options.random,
            opening_moves=_given(options.opening_moves, defaults.OPENING_MOVES),
        )
    console.print(f"{name} against {opponent}")
    report.show_match(console, match)
    summary = {"win_rate": match.win_rate, "interval": match.interval()}
    _write(env, options, {"method": name, "opponent": opponent} | match._asdict() | summary)
    return 0


def _given(value: int | None, default: int) -> int:
    return default if value is None else value


def _write(env: Any, options: argparse.Namespace, result: dict[str, Any]) -> None:
    if options.json and devices.is_first_host():
        heading = {"game": describe_game(env), "seed": options.seed or 0}
        report.write_json(options.json, heading | result)
