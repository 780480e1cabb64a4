"""The flags of `evaluate`."""

import argparse

from mcts_jax._base import defaults
from mcts_jax.cli.flag_types import (
    add_game_flags,
    at_least,
    count_flag,
    flag,
    flag_of,
    local_path,
    number_flag,
    positive,
    switch,
)
from mcts_jax.solvers.names import METHODS

SUMMARY = "Solve boards, replay moves, or play a match."
USAGE = """mcts-jax evaluate (--boards FILE | --random N [--size WxH] [--colors C]) [--method NAME]
                [--simulations N | --seconds S] [--model PATH] [--seed N] [--json OUT] [...]"""

# The classes go by name, since importing them would import JAX.
SELECTIONS = {"greedy": "Greedy", "ucb1": "UCB1", "puct": "PUCT", "sp-mcts": "SinglePlayerUCB"}
BACKUPS = {"mean": "Backup", "mixed": "MixedBackup", "max": "MaxBackup"}
NORMALIZATIONS = {
    "none": "NoNormalization",
    "fixed": "FixedBounds",
    "global": "GlobalBounds",
    "max-min": "MaxMin",
    "returns-seen": "ReturnsSeen",
    "space-local": "SpaceLocal",
}
_METHODS_OWN = "the method's"


CHANGES = {
    "selection": flag("selection rule", _METHODS_OWN, choices=SELECTIONS),
    "exploration": number_flag(
        "exploration constant C of the selection rule", "the method's or game's"
    ),
    "epsilon": number_flag("chance ε that greedy selection moves at random", 0),
    "final_epsilon": number_flag("value that ε falls to during a search", "ε stays"),
    "normalization": flag("how Q-values are scaled", _METHODS_OWN, choices=NORMALIZATIONS),
    "bounds": number_flag("lowest and highest return, for fixed normalisation", "0 1", nargs=2),
    "rollout": flag(
        "policy of rollouts: uniform, tabu, network or small-network", _METHODS_OWN, metavar="NAME"
    ),
    "rollout_steps": count_flag(
        "moves after which a rollout stops, and the network values the rest", "no limit"
    ),
    "candidates": count_flag(
        "moves that a rollout by look-ahead tries at a step; 0 for all", "the model's", low=0
    ),
    "value_weight": number_flag("share of the network's value in a rollout's result", 0),
    "leaves": count_flag(
        "leaves in flight on each tree", "1, or with --seconds what fills a device"
    ),
    "parallel": flag(
        "how the leaves in flight avoid each other's paths",
        defaults.PARALLEL_SCHEMES[0],
        choices=defaults.PARALLEL_SCHEMES,
    ),
    "virtual_loss": number_flag(
        "weight or size of the virtual loss", "0.01 if relative, or else 1"
    ),
    "backup": flag(
        "how a node's value is computed from its returns", _METHODS_OWN, choices=BACKUPS
    ),
    "max_weight": number_flag(
        "weight of the highest return, in a mixed backup or in sp-mcts", "0.5, or 0.02 in sp-mcts"
    ),
    "initial_variance": number_flag("variance D that sp-mcts adds for a move of few visits", 0.1),
    "discount": number_flag("discount factor γ", 1),
    "trace_decay": number_flag("trace decay λ of sarsa-uct", 0.9),
    "step_size": number_flag("step size α of sarsa-uct", "1 / visits"),
    "initial_value": number_flag("value of a new node in sarsa-uct", 0),
    "playout_value": number_flag(
        "value of states outside the tree in sarsa-uct", "--initial-value"
    ),
    "new_nodes": count_flag("nodes that a simulation adds; 0 for all that it passes", 1, low=0),
    "transpositions": switch("let equal states share a node"),
    "drop_duplicates": flag(
        "leave out moves to positions that are already in the tree",
        _METHODS_OWN,
        action=argparse.BooleanOptionalAction,
    ),
    "add_best_solution": switch("put the best solution so far into each move's tree"),
    "restarts": count_flag(
        "further games to play from the start; the best one counts", "as time allows", low=0
    ),
    "keep_tree": flag(
        "reuse the subtree at the next move", _METHODS_OWN, action=argparse.BooleanOptionalAction
    ),
    "max_depth": count_flag("greatest depth of the tree", "no limit"),
    "ties": flag("which of equal moves is taken", "random", choices=("random", "first")),
    "open_loop": switch("in a game of chance, search lists of moves, not their outcomes"),
    "widening": number_flag("a move of N visits may have X times sqrt(N) outcomes", 2),
    "large_share": number_flag(
        "evaluations by mpv-mcts's large network per simulation", "the model's"
    ),
    "alpha": number_flag("share of mpv-mcts's small network in values", 0.5),
    "beta": number_flag("share of mpv-mcts's small network in priors", 0),
}


def _method(text: str) -> str:
    if ":" not in text and text not in METHODS:
        raise argparse.ArgumentTypeError(
            f"invalid choice: {text!r} (choose from {', '.join(METHODS)})"
        )
    return text


def add_to(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add(
        "--boards",
        metavar="FILE",
        help="SameGame boards as text, JSON, .npy or a program's arrays; - for standard input "
        "(this or --random is required)",
    )
    add(
        "--random",
        type=at_least(1),
        metavar="N",
        help="number of random boards, or of games in a match (this or --boards is required)",
    )

    add = parser.add_mutually_exclusive_group().add_argument
    in_match = f"{defaults.MATCH_SIMULATIONS} in a match, or else what --seconds allows"
    add(
        "--simulations",
        **count_flag("simulations per move; for a beam, its width", in_match, low=0),
    )
    meaning = "seconds of search per board, compilation aside"
    add("--seconds", **flag(meaning, f"{defaults.SECONDS:g}", type=positive, metavar="S"))
    add("--moves", **flag("replay and score the moves in this file", "search", metavar="FILE"))

    add = parser.add_argument
    strongest = "the model's, or else the strongest for the game"
    meaning = f"the search: {', '.join(METHODS)}, or your own solver as MODULE:CLASS"
    add("--method", **flag(meaning, strongest, type=_method, metavar="NAME"))
    meaning = "a run's folder, a model file, or a shipped model such as samegame-15x15"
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
    add(
        "--json",
        **flag("write scores and moves to this file", "none", type=local_path, metavar="OUT"),
    )
    add("--show", **switch("print each board and its moves"))
    meaning = (
        "draw the first board, its solution, its search and the score over time into this folder"
    )
    add("--pictures", **flag(meaning, "none", type=local_path, metavar="DIR"))

    add = parser.add_argument_group(
        "an opponent in a match, or a second agent on the same boards"
    ).add_argument
    meaning = "the opponent's search"
    add(
        "--opponent",
        **flag(
            meaning, "its model's; or else uct in a match, and --method otherwise", choices=METHODS
        ),
    )
    add("--opponent-model", **flag("the opponent's model", "none", metavar="PATH"))
    meaning = "the opponent's simulations per move"
    add("--opponent-simulations", **count_flag(meaning, "--simulations", low=0))
    add(
        "--opening-moves",
        **count_flag("random moves that open a game of a match", defaults.OPENING_MOVES, low=0),
    )

    add = parser.add_argument_group("changes to a tree search").add_argument
    for name, form in CHANGES.items():
        add(flag_of(name), default=None, **form)
