"""The flags of `evaluate`, and warnings for those that have no effect."""

import argparse
from collections.abc import Iterable
from typing import Any

import mcts_jax as mj
from mcts_jax import environment
from mcts_jax._base.messages import flag_of
from mcts_jax._base.messages import warn_unused as warn
from mcts_jax.cli.changes import CHANGES
from mcts_jax.cli.flags import (
    add_game_flags,
    at_least,
    count_flag,
    flag,
    local_path,
    number_flag,
    positive,
    switch,
)
from mcts_jax.cli.problem import Problem
from mcts_jax.match import OPENING_MOVES
from mcts_jax.solving.methods import NAMES
from mcts_jax.solving.solve import DEFAULT_SECONDS

MATCH_SIMULATIONS = 100
OPPONENT_FLAGS = ("opponent", "opponent_model", "opponent_simulations")


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "mcts-jax evaluate (--boards FILE | --instances FILE | --random N) [--game NAME]\n"
        "                [--method NAME] [--simulations N | --seconds S] [--model PATH] [...]"
    )
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    meaning = "SameGame boards as text, JSON, .npy or a program's arrays; - for standard input"
    add("--boards", metavar="FILE", help=f"{meaning} (one of these three is required)")
    meaning = "an .npz file of any game's states (one of these three is required)"
    add("--instances", metavar="FILE", help=meaning)
    meaning = "number of random boards, or of games in a match (one of these three is required)"
    add("--random", type=at_least(1), metavar="N", help=meaning)

    add = parser.add_mutually_exclusive_group().add_argument
    in_match = f"{MATCH_SIMULATIONS} in a match, or else what --seconds allows"
    meaning = "simulations per move; for a beam, its width"
    add("--simulations", **count_flag(meaning, in_match, low=0))
    meaning = "seconds of search per board, compilation aside"
    add("--seconds", **flag(meaning, f"{DEFAULT_SECONDS:g}", type=positive, metavar="S"))
    add("--moves", **flag("replay and score the moves in this file", "search", metavar="FILE"))

    add = parser.add_argument
    strongest = "the model's, or else the strongest for the game"
    meaning = f"the search: {', '.join(NAMES)}, or your own solver as MODULE:CLASS"
    add("--method", **flag(meaning, strongest, metavar="NAME"))
    meaning = "a run's folder, a model file, or a shipped model such as samegame-planes-15x15"
    add("--model", **flag(meaning, "the game's shipped model", metavar="PATH"))
    meaning = "your own Flax module, which the model was trained with"
    add("--network", **flag(meaning, "a built-in one", metavar="MODULE:CLASS"))
    meaning = "in place of a model, your estimate of the rewards still to come from a state"
    add("--heuristic", **flag(meaning, "none", metavar="MODULE:FUNCTION"))
    add("--seed", **count_flag("seed of the random boards and of the search", 0, low=0))
    meaning = "whole games to build on: a result file, or for SameGame any file that --moves reads"
    add("--start", **flag(meaning, "none", metavar="FILE"))
    add("--target", **number_flag("score at which a board is searched no further", "none"))
    meaning = "read 0 in --boards as an empty cell"
    add("--zero-is-empty", **flag(meaning, "0 is a colour", action=argparse.BooleanOptionalAction))
    add_game_flags(parser, "the model's, or else samegame on 15x15")

    add = parser.add_argument_group("output").add_argument
    meaning = "write scores and moves to this file"
    add("--json", **flag(meaning, "none", type=local_path, metavar="OUT"))
    add("--show", **switch("print each board and its moves"))
    meaning = "draw the first board, its solution, its search and its progress into this folder"
    add("--pictures", **flag(meaning, "none", type=local_path, metavar="DIR"))

    title = "an opponent in a match, or a second agent on the same boards"
    add = parser.add_argument_group(title).add_argument
    usual = "its model's; or else uct in a match, and --method otherwise"
    add("--opponent", **flag("the opponent's search", usual, choices=NAMES))
    add("--opponent-model", **flag("the opponent's model", "none", metavar="PATH"))
    meaning = "the opponent's simulations per move"
    add("--opponent-simulations", **count_flag(meaning, "--simulations", low=0))
    meaning = "random moves that open a game of a match"
    add("--opening-moves", **count_flag(meaning, OPENING_MOVES, low=0))

    add = parser.add_argument_group("changes to a tree search").add_argument
    for name, form in CHANGES.items():
        add(flag_of(name), default=None, **form)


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
    if not options.random and not getattr(solver, "is_random", True):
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
        if value is not None and (value is not False or name in ("keep_tree", "zero_is_empty")):
            warn(name, reason)
