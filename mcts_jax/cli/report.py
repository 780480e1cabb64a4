"""What `evaluate` prints, writes and draws."""

import argparse
import math
import os
import statistics
from pathlib import Path
from typing import Any

import jax
from rich import box
from rich.console import Console
from rich.table import Table

import mcts_jax as mj
from mcts_jax._base import devices
from mcts_jax._base.files import as_json, write_whole
from mcts_jax._base.messages import show_progress
from mcts_jax._base.pytree import take
from mcts_jax.cli.problem import Problem
from mcts_jax.comparison import Comparison
from mcts_jax.environment import optional
from mcts_jax.formats import RESULT_FORMAT
from mcts_jax.match import Match, elo_difference

_MOST_ROWS = 50
PICTURES = (
    "solution.gif",
    *(f"{x}.png" for x in ("board", "progress", "tree", "policy", "visits")),
)


class Printer(Console):
    """A reader that has left, as `head` does, must not keep the files from being written."""

    def on_broken_pipe(self) -> None:
        self.quiet = True
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())


def whole(score: float) -> int | float | None:
    """As JSON can hold it."""
    if not math.isfinite(score):
        return None
    return int(score) if float(score).is_integer() else float(score)


def total_of(boards: list[dict[str, Any]]) -> int | float | None:
    """Of the boards that have a score."""
    return whole(sum(board["score"] or 0 for board in boards))


def show_scores(console: Console, boards: list[dict[str, Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    has_goals = any("solved" in board for board in boards)
    for name in ("board", "score", "moves", *["solved"] * has_goals):
        table.add_column(name, justify="right")
    for number, board in enumerate(boards[:_MOST_ROWS], 1):
        cells = [str(number), _as_text(board["score"]), str(len(board["moves"]))]
        if has_goals:
            cells.append("yes" if board["solved"] else "no")
        table.add_row(*cells)
    if len(boards) > _MOST_ROWS:
        table.add_row("...")
    console.print(table)
    if has_goals:
        console.print(f"solved {sum(board['solved'] for board in boards)} of {len(boards)}")
    scores = [board["score"] for board in boards if board["score"] is not None]
    if len(scores) < len(boards):
        console.print(f"{len(boards) - len(scores)} of {len(boards)} have no finite score")
    if not scores:
        return
    error = (
        f" ± {statistics.stdev(scores) / len(scores) ** 0.5:.4g} (standard error)"
        if scores[1:]
        else ""
    )
    console.print(
        f"total {whole(round(sum(scores), 4))}, mean {statistics.fmean(scores):.6g}{error}"
    )


def _as_text(score: float | None) -> str:
    if score is None:
        return "none"
    return str(score) if isinstance(score, int) else f"{score:g}"


def show_match(console: Console, match: Match) -> None:
    low, high = match.interval()
    console.print(f"{match.wins} wins, {match.draws} draws, {match.losses} losses")
    console.print(f"win rate {match.win_rate:.3f} (95%: {low:.3f} to {high:.3f})")
    console.print(
        f"Elo {match.elo:+.0f} (95%: {elo_difference(low):+.0f} to {elo_difference(high):+.0f})"
    )


def of_comparison(comparison: Comparison, opponent: mj.SolveResult) -> dict[str, Any]:
    return {
        "opponent": opponent.method,
        "opponent_model": opponent.model,
        "opponent_budget": opponent.budget,
        "opponent_scores": list(map(whole, opponent.solution.score.tolist())),
        "opponent_unsolved": int((~opponent.solved).sum()),
        "lead": whole(comparison.lead),
        "interval": list(map(whole, comparison.interval())),
    }


def write_json(path: Path, result: dict[str, Any]) -> None:
    text = as_json({"format": RESULT_FORMAT} | result)
    if path.exists() and not path.is_file():  # such as /dev/stdout, which must not be replaced
        path.write_text(text, encoding="utf-8")
    else:
        write_whole(path.resolve(), text)


def show(
    problem: Problem,
    options: argparse.Namespace,
    console: Console,
    boards: list[dict[str, Any]],
    actions: list[int],
    result: mj.SolveResult | None,
) -> None:
    """`actions` are those of the first board. Moves that were given have no `result`."""
    if options.show:
        _print_boards(console, problem, boards)
    if options.pictures and devices.is_first_host():
        with show_progress(True) as bar:
            bar.stage(f"drawing into {options.pictures}")
            title = (
                f"Board 1: {boards[0]['score']} by {result.method if result else 'the moves given'}"
            )
            _save_pictures(options.pictures, problem, actions, title, result)


def _print_boards(console: Console, problem: Problem, results: list[dict[str, Any]]) -> None:
    grids = jax.device_get(jax.jit(jax.vmap(problem.env.to_grid))(problem.states))
    for number, (grid, result) in enumerate(zip(grids, results, strict=True), 1):
        console.print(f"\nboard {number}: {result['score']}")
        console.print(mj.plotting.board_text(grid))
        console.print("  ".join(f"{x},{y}" for x, y in result["moves"]))


def _save_pictures(
    folder: Path, problem: Problem, actions: list[int], title: str, result: mj.SolveResult | None
) -> None:
    env, state, plotting = problem.env, take(problem.states, 0), mj.plotting
    for name in PICTURES:  # one that is not drawn now would pass for this search's
        (folder / name).unlink(missing_ok=True)
    figures = {}
    if optional(env).draw:
        figures["board"] = plotting.plot_board(env, state, title=title)
        plotting.animate_solution(env, state, actions).save(folder / "solution.gif")
    if result is not None:
        figures["progress"] = plotting.plot_score_against_time(result)
    if result is not None and (record := result.record) is not None:
        title = f"{title}\n{record.title}"
        figures["tree"] = plotting.plot_tree(record, env=env, solution=actions, title=title)
        for name, values in (("policy", record.policy), ("visits", record.action_visits)):
            label = f"{name} of each first move"
            figures[name] = plotting.plot_heat_map(env, state, values, label=label, title=title)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png")
