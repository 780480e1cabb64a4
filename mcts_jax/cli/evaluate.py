"""The `evaluate` command."""

import argparse
import dataclasses
import signal
import warnings
from pathlib import Path
from typing import Any

import jax
from rich.console import Console

import mcts_jax as mj
from mcts_jax import environment
from mcts_jax._base import defaults, devices
from mcts_jax._base.arrays import bytes_of
from mcts_jax._base.files import check_writable
from mcts_jax._base.progress import show_progress
from mcts_jax._base.signals import hearing
from mcts_jax._base.warnings import UnusedOptionWarning
from mcts_jax.cli import own_code, pictures, report, unused
from mcts_jax.cli.changes import changed, changes_in
from mcts_jax.cli.flag_types import flag_of
from mcts_jax.cli.main import INTERRUPTED
from mcts_jax.cli.problem import Problem, load_model, set_up, starting_games
from mcts_jax.models.games import describe_game
from mcts_jax.search import allocation
from mcts_jax.search.moves.heuristic import as_network
from mcts_jax.solvers import names
from mcts_jax.solvers.protocol import require_memory
from mcts_jax.solving import goals
from mcts_jax.solving.memory import device_memory
from mcts_jax.solving.methods import Models


def run(options: argparse.Namespace) -> int:
    _check_outputs(options)
    problem = set_up(options)
    for flag in ("moves", "show"):
        if getattr(options, flag) and not isinstance(problem.env, mj.envs.SameGame):
            raise ValueError(f"--{flag} is only for SameGame")
    console = report.Printer(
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


def _name(problem: Problem, options: argparse.Namespace) -> str:
    """Of the method. A flag that changes a tree search asks for one."""
    env, _, model = problem
    if options.method is not None:
        return options.method
    changes = changes_in(options)
    if changes and model is None and "tabu" in environment.optional(env).rollout_policies:
        return "tabu-mcts"
    may_share_time = options.simulations is None and not changes
    return names.default_name(env, Models(env, model).given, may_share_time=may_share_time)


def _model_for(name: str, problem: Problem) -> mj.Model | None:
    """The one that was given, or else the game's own."""
    shipped_model = environment.optional(problem.env).shipped_model
    source = shipped_model(name) if shipped_model and problem.model is None else None
    return mj.load_model(source) if source else problem.model


def _tree_search(name: str, env: Any, model: Any, options: argparse.Namespace) -> mj.Algorithm:
    algorithm = changed(mj.named_algorithm(name, env, model), model, changes_in(options))
    unused.warn_for_search(options, env, algorithm)
    return algorithm


def _method(name: str, env: Any, model: Any, options: argparse.Namespace) -> dict[str, Any]:
    """The `method` and the `model` of `solve`."""
    changes, is_own = changes_in(options), own_code.names_own_code(name)
    if changes and (is_own or names.row_of(name).algorithm is None):
        raise ValueError(f"{flag_of(next(iter(changes)))} has no meaning for {name}")
    if changes:
        return {"method": _tree_search(name, env, model, options)}
    if is_own:
        return {"method": own_code.load_solver(name), "model": model}
    unused.warn_for_solver(options, names.method_of(name, env, Models(env, model)))
    return {"method": name, "model": model}


def _solve(problem: Problem, options: argparse.Namespace, console: Console) -> int:
    env, states, _ = problem
    heuristic = own_code.load_heuristic(options.heuristic)
    if heuristic is not None:
        if problem.model is not None:
            raise ValueError("give --model or --heuristic, not both")
        problem = problem._replace(model=as_network(heuristic))  # type: ignore[arg-type]
    name = _name(problem, options)
    model = _model_for(name, problem)
    # `--pictures` draws a record if the search keeps one.
    warnings.filterwarnings("ignore", "record has no effect", UnusedOptionWarning)
    conditions: dict[str, Any] = {
        "seconds": options.seconds,
        "simulations": options.simulations,
        "key": jax.random.key(options.seed or 0),
        "start": starting_games(problem, options.start) if options.start else None,
        "target": options.target,
    }
    agent = _method(name, env, model, options) | {"leaves": options.leaves}
    if heuristic is not None and "model" in agent:
        agent |= {"model": None, "heuristic": heuristic}
    if options.method is None and agent.get("model", True) is None:
        agent["method"] = None  # `solve` makes the same choice, and adds its floor of greedy play
    opponent = _opponent(agent, options)
    result = mj.solve(env, states, record=options.pictures is not None, **conditions, **agent)

    describe = environment.optional(env).describe_action
    boards: list[dict[str, Any]] = [
        {"score": report.whole(score), "moves": list(map(describe, actions[:length].tolist()))}
        for actions, length, score in zip(*result.solution, strict=True)
    ]
    if goals.outcome_tests(env):
        for board, is_solved in zip(boards, result.solved.tolist(), strict=True):
            board["solved"] = is_solved
    simulations = int(result.simulations.sum())
    summary = {
        "method": name,
        "total": report.total_of(boards),
        "unsolved": int((~result.solved).sum()),
        "simulations": simulations,
        "search_seconds": result.seconds,
        "interrupted": result.interrupted,
    }
    seen = model._view(env) if model and not heuristic else env
    _write(seen, options, summary | {"boards": boards})
    report.show_scores(console, boards)
    console.print(f"{name}: {simulations:,} simulations in {result.seconds:.1f} s")
    if result.interrupted:
        console.print("interrupted: these are the best solutions so far")
    actions = result.solution.actions[0, : result.solution.length[0]].tolist()
    pictures.show(
        problem, options, console, boards, actions, dataclasses.replace(result, method=name)
    )
    if opponent is None or result.interrupted:
        return INTERRUPTED if result.interrupted else 0

    theirs = mj.solve(env, states, **conditions | opponent)
    if theirs.interrupted:
        console.print("interrupted: the opponent has not had its budget, so nothing is compared")
        return INTERRUPTED
    comparison = mj.compare(result, theirs)
    compared = report.of_comparison(comparison, theirs.method, theirs.solution.score.tolist())
    _write(seen, options, summary | compared | {"boards": boards})
    spent = f"{theirs.simulations.sum():,} simulations in {theirs.seconds:.1f} s"
    console.print(f"the opponent, {theirs.method}: {spent}")
    console.print(f"{name} {comparison}")
    return 0


def _opponent(agent: dict[str, Any], options: argparse.Namespace) -> dict[str, Any] | None:
    """The arguments of `solve` for a second agent on the same boards, if the flags ask for one."""
    if all(getattr(options, name) is None for name in unused.OPPONENT_FLAGS):
        return None
    if options.opponent or options.opponent_model:
        agent = {"method": options.opponent, "model": load_model(options.opponent_model, options)}
    if options.opponent_simulations is None:
        return agent
    return agent | {"seconds": None, "simulations": options.opponent_simulations}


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
    pictures.show(problem, options, console, boards, actions, None)
    return 0


def _match(problem: Problem, options: argparse.Namespace, console: Console) -> int:
    env = problem.env
    if options.seconds:
        raise ValueError("a match is played with --simulations, not --seconds")
    if options.pictures:
        raise ValueError("--pictures is only for games of one player")
    name, opponent_model = _name(problem, options), load_model(options.opponent_model, options)
    model, opponents = problem.model, Models(env, opponent_model)
    opponent = options.opponent or names.default_name(env, opponents.given, may_share_time=False)
    ours = _given(options.simulations, defaults.MATCH_SIMULATIONS)
    sides = (
        mj.Player(_tree_search(name, env, model, options), ours),
        mj.Player(
            mj.named_algorithm(opponent, env, opponent_model),
            _given(options.opponent_simulations, ours),
        ),
    )
    for algorithm, simulations in sides:
        capacity = allocation.game_capacity(env, algorithm, simulations, None)
        needed = bytes_of(allocation.tree_shapes(env, problem.states, algorithm, capacity))
        require_memory(needed, device_memory(), "the match", "lower --simulations or --random")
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
