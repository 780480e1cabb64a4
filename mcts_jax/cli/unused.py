"""Warnings for the flags of `evaluate` that have no effect."""

import argparse
from collections.abc import Iterable
from typing import Any

import mcts_jax as mj
from mcts_jax import environment
from mcts_jax._base.warnings import warn_unused as warn
from mcts_jax.cli.changes import CHANGES
from mcts_jax.cli.problem import Problem

OPPONENT_FLAGS = ("opponent", "opponent_model", "opponent_simulations")


def warn_for_problem(options: argparse.Namespace, problem: Problem) -> None:
    if not environment.has_two_players(problem.env):
        _warn_if_given(options, ["opening_moves"], "the game has one player")
    else:
        _warn_if_given(options, ("start", "target", "heuristic"), "the game has two players")
    if options.moves:
        # With --random, the seed and a model's game still decide the boards.
        deciding = () if options.random else ("seed", "model")
        searching = ("method", "heuristic", "start", "target", *OPPONENT_FLAGS, *CHANGES)
        _warn_if_given(options, (*searching, *deciding), "--moves runs no search")
    if not options.boards:
        _warn_if_given(options, ["zero_is_empty"], "there is no file of boards")
    if not (options.model or options.opponent_model):
        _warn_if_given(options, ["network"], "there is no --model")


def warn_for_solver(options: argparse.Namespace, solver: Any) -> None:
    if options.boards and not getattr(solver, "is_random", True):
        _warn_if_given(options, ["seed"], f"this {solver.name} search draws no random numbers")


def warn_for_search(options: argparse.Namespace, env: Any, search: mj.Algorithm) -> None:
    is_match = environment.has_two_players(env)
    is_fixed = is_match or options.simulations is not None or options.leaves is not None
    if search.parallelism.leaves == 1 and (is_fixed or search.expands_in_descent):
        _warn_if_given(options, ("parallel", "virtual_loss"), "only one leaf is in flight")
    if is_match and options.keep_tree:
        warn("keep_tree", "every search of a match starts from an empty tree")
    for name in ("rollout_steps", "max_depth"):
        if (getattr(options, name) or 0) >= env.max_steps:
            warn(name, f"no game is longer than {env.max_steps} moves")
    if not environment.is_stochastic(env):
        _warn_if_given(options, ("open_loop", "widening"), "the game has no chance")
    if getattr(search.backup, "trace_decay", None) == 1:
        _warn_if_given(options, ["playout_value"], "with λ = 1 no value is looked ahead to")
    if not isinstance(search.evaluator, mj.Rollouts):
        _warn_if_given(options, ["playout_value"], "this search plays no rollouts")


def _warn_if_given(options: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    for name in names:
        value = getattr(options, name)
        if value is not None and (value is not False or name == "keep_tree"):
            warn(name, reason)
