"""The `evaluate` command."""

import argparse
import dataclasses
import signal
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from rich.console import Console

import mcts_jax as mj
from mcts_jax import environment
from mcts_jax._base import devices
from mcts_jax._base.arrays import bytes_of
from mcts_jax._base.files import check_writable
from mcts_jax._base.messages import UnusedOptionWarning, flag_of, show_progress
from mcts_jax._base.signals import hearing
from mcts_jax.cli import evaluate_flags, own_code, report
from mcts_jax.cli.changes import changed, changes_in
from mcts_jax.cli.evaluate_flags import MATCH_SIMULATIONS
from mcts_jax.cli.evaluate_flags import add_flags as add_flags
from mcts_jax.cli.main import INTERRUPTED
from mcts_jax.cli.problem import Problem, load_model, set_up, starting_games
from mcts_jax.environment.description import WithObservation, describe_game
from mcts_jax.match import OPENING_MOVES
from mcts_jax.models.files import files_of_run
from mcts_jax.search import allocation
from mcts_jax.search.moves.network import as_network
from mcts_jax.solvers.protocol import require_memory
from mcts_jax.solving.memory import device_memory
from mcts_jax.solving.methods import Resolved, require_tree_search, resolve


def run(options: argparse.Namespace) -> int:
    _check_outputs(options)
    problem = set_up(options)
    for flag in ("moves", "show"):
        if getattr(options, flag) and not isinstance(problem.env, mj.envs.SameGame):
            raise ValueError(f"--{flag} is only for SameGame")
    console = report.Printer(
        highlight=False, markup=False, soft_wrap=True, quiet=not devices.is_first_host()
    )
    evaluate_flags.warn_for_problem(options, problem)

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
    if options.pictures:
        options.pictures.mkdir(parents=True, exist_ok=True)
        check_writable(options.pictures / "board.png")
    pictures = [options.pictures / name for name in report.PICTURES if options.pictures]
    for output in filter(Path.is_file, filter(None, [out, *pictures])):
        for flag, source in _inputs(options):
            if source.exists() and output.samefile(source):
                raise ValueError(
                    f"writing {output} would overwrite a file given to {flag_of(flag)}"
                )


def _inputs(options: argparse.Namespace) -> Iterator[tuple[str, Path]]:
    """Each file that the command may read, with its flag."""
    for flag in ("boards", "instances", "moves", "start", "model", "opponent_model"):
        if source := getattr(options, flag):
            path = Path("/dev/stdin" if source == "-" else source)
            yield from ((flag, file) for file in (path, *files_of_run(path)))
    for flag in ("game", "method", "network", "heuristic"):
        if own_code.names_own_code(source := getattr(options, flag)):
            yield flag, own_code.file_of(source)


def _method(env: Any, model: Any, options: argparse.Namespace) -> Any:
    """As `solve` takes it. A flag that changes a tree search asks for one."""
    if own_code.names_own_code(options.method):
        return own_code.load_solver(options.method)
    has_tabu = "tabu" in environment.optional(env).rollout_policies
    if options.method is None and changes_in(options) and model is None and has_tabu:
        return "tabu-mcts"
    return options.method


def _changed_search(found: Resolved, env: Any, options: argparse.Namespace) -> mj.Algorithm:
    changes = changes_in(options)
    if not isinstance(found.search, mj.Algorithm):
        raise ValueError(f"{flag_of(next(iter(changes)))} has no meaning for {found.name}")
    algorithm = changed(found.search, found.model, changes)
    evaluate_flags.warn_for_search(options, env, algorithm)
    return algorithm


def _solve(problem: Problem, options: argparse.Namespace, console: Console) -> int:
    env, states, model = problem
    heuristic = options.heuristic and own_code.load_function(options.heuristic)
    if heuristic and model is not None:
        raise ValueError("give --model or --heuristic, not both")
    method, changes = _method(env, model, options), changes_in(options)
    is_timed = options.simulations is None and not changes
    found = resolve(method, env, as_network(heuristic) if heuristic else model, is_timed=is_timed)
    name = options.method or found.name
    if changes:
        agent = {"method": _changed_search(found, env, options), "leaves": options.leaves}
    else:
        evaluate_flags.warn_for_solver(options, found.search)
        agent = {"method": method, "model": model, "heuristic": heuristic}
    # `--pictures` draws a record if the search keeps one.
    warnings.filterwarnings("ignore", "record has no effect", UnusedOptionWarning)
    conditions: dict[str, Any] = {
        "seconds": options.seconds,
        "simulations": options.simulations,
        "key": jax.random.key(options.seed or 0),
        "start": starting_games(problem, options.start) if options.start else None,
        "target": options.target,
    }
    opponent = _opponent(agent, options)
    result = mj.solve(env, states, record=options.pictures is not None, **conditions, **agent)
    result = dataclasses.replace(result, method=name, model=found.model_name)

    boards: list[dict[str, Any]] = [
        {"score": report.whole(score), "moves": actions[:length].tolist()}
        for actions, length, score in zip(*result.solution, strict=True)
    ]
    if environment.has_goals(env):
        for board, is_solved in zip(boards, result.solved.tolist(), strict=True):
            board["solved"] = is_solved
    simulations = int(result.simulations.sum())
    summary = {
        "method": name,
        "model": result.model,
        "budget": result.budget,
        "total": report.total_of(boards),
        "unsolved": int((~result.solved).sum()),
        "simulations": simulations,
        "search_seconds": result.seconds,
        "interrupted": result.interrupted,
    }
    observation = found.model.game.get("observation") if isinstance(found.model, mj.Model) else None
    seen = WithObservation(observation)(env)
    report.show_scores(console, boards)
    console.print(f"{name}: {simulations:,} simulations in {result.seconds:.1f} s")
    if result.interrupted:
        console.print("interrupted: these are the best solutions so far")
    actions, describe = boards[0]["moves"], environment.optional(env).describe_action
    boards = [board | {"moves": list(map(describe, board["moves"]))} for board in boards]
    _write(seen, options, summary | {"boards": boards})
    report.show(problem, options, console, boards, actions, result)
    if opponent is None or result.interrupted:
        return INTERRUPTED if result.interrupted else 0

    theirs = mj.solve(env, states, **conditions | opponent)
    if theirs.interrupted:
        console.print("interrupted: the opponent has not had its budget, so nothing is compared")
        return INTERRUPTED
    comparison = mj.compare(result, theirs)
    spent = f"{theirs.simulations.sum():,} simulations in {theirs.seconds:.1f} s"
    console.print(f"the opponent, {theirs.method}: {spent}")
    console.print(str(comparison))
    _write(seen, options, summary | report.of_comparison(comparison, theirs) | {"boards": boards})
    return 0


def _opponent(agent: dict[str, Any], options: argparse.Namespace) -> dict[str, Any] | None:
    """The arguments of `solve` for a second agent on the same boards, if the flags ask for one."""
    if all(getattr(options, name) is None for name in evaluate_flags.OPPONENT_FLAGS):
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
    report.show(problem, options, console, boards, actions, None)
    return 0


def _match(problem: Problem, options: argparse.Namespace, console: Console) -> int:
    env = problem.env
    if options.seconds:
        raise ValueError("a match is played with --simulations, not --seconds")
    for flag in ("pictures", "instances"):
        if getattr(options, flag):
            raise ValueError(f"--{flag} is only for games of one player")
    opponent_model = load_model(options.opponent_model, options)
    found = resolve(_method(env, problem.model, options), env, problem.model)
    require_tree_search(found)
    other = resolve(options.opponent, env, opponent_model)
    name, opponent = found.name, other.name
    ours = _given(options.simulations, MATCH_SIMULATIONS)
    theirs = _given(options.opponent_simulations, ours)
    sides = (
        mj.Player(_changed_search(found, env, options), ours),
        mj.Player(mj.named_algorithm(opponent, env, opponent_model), theirs),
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
            opening_moves=_given(options.opening_moves, OPENING_MOVES),
        )
    console.print(f"{name} against {opponent}")
    report.show_match(console, match)
    summary = {"win_rate": match.win_rate, "interval": match.interval()}
    own_side = {"method": name, "model": found.model_name, "budget": {"simulations": ours}}
    other_side: dict[str, Any] = {"opponent": opponent, "opponent_model": other.model_name}
    other_side |= {"opponent_budget": {"simulations": theirs}}
    _write(env, options, own_side | other_side | match._asdict() | summary)
    return 0


def _given(value: int | None, default: int) -> int:
    return default if value is None else value


def _write(env: Any, options: argparse.Namespace, result: dict[str, Any]) -> None:
    if options.json and devices.is_first_host():
        heading = {"game": describe_game(env), "seed": options.seed or 0}
        report.write_json(options.json, heading | result)
