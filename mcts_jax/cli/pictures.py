"""Boards and searches, shown in the terminal or saved."""

import argparse
from pathlib import Path
from typing import Any

import jax
from rich.console import Console

import mcts_jax as mj
from mcts_jax._base import devices
from mcts_jax._base.progress import show_progress
from mcts_jax._base.pytree import take
from mcts_jax.cli.problem import Problem
from mcts_jax.environment import optional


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
