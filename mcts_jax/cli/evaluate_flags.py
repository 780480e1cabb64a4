"""The flags of `evaluate`."""

import argparse

from mcts_jax._base.warnings import flag_of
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
from mcts_jax.match import OPENING_MOVES
from mcts_jax.solving.methods import NAMES
from mcts_jax.solving.solve import DEFAULT_SECONDS

MATCH_SIMULATIONS = 100


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "mcts-jax evaluate (--boards FILE | --random N [--size WxH] [--colors C]) [--method NAME]\n"
        "                [--simulations N | --seconds S] [--model PATH] [--json OUT] [...]"
    )
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    meaning = "SameGame boards as text, JSON, .npy or a program's arrays; - for standard input"
    add("--boards", metavar="FILE", help=f"{meaning} (this or --random is required)")
    meaning = "number of random boards, or of games in a match (this or --boards is required)"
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
    add("--zero-is-empty", **flag(meaning, "0 is a colour", action="store_true"))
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
