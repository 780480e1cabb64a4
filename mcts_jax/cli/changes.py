"""The flags that change a tree search, and how they are applied to an `Algorithm`."""

import argparse
import dataclasses
from typing import Any

import mcts_jax as mj
from mcts_jax._base.messages import flag_of
from mcts_jax.cli.flags import count_flag, flag, number_flag, switch
from mcts_jax.config.options import GUIDES
from mcts_jax.search.choices.parallel import SCHEMES
from mcts_jax.search.moves.guides import guide_of

_CHOICES: dict[str, dict[str, Any]] = {
    "selection": {
        "greedy": mj.Greedy(),
        "ucb1": mj.UCB1(),
        "puct": mj.PUCT(),
        "sp-mcts": mj.SinglePlayerUCB(),
    },
    "normalization": {
        "none": mj.NoNormalization(),
        "fixed": mj.FixedBounds(),
        "global": mj.GlobalBounds(),
        "max-min": mj.MaxMin(),
        "returns-seen": mj.ReturnsSeen(),
        "space-local": mj.SpaceLocal(),
    },
    "backup": {"mean": mj.Backup(), "mixed": mj.MixedBackup(), "max": mj.MaxBackup()},
}
# Any other flag sets the field of its own name, in the first of these parts that has one.
_FLAGS_OF_FIELDS = {
    "c": "exploration",
    "d": "initial_variance",
    "max_steps": "rollout_steps",
    "weight": "virtual_loss",
    "loss": "virtual_loss",
}
_PARTS = ("backup", "selection", "evaluator", "chance", "parallelism")
_OWN = "the method's"
_EITHER = argparse.BooleanOptionalAction

CHANGES = {
    "selection": flag("selection rule", _OWN, choices=_CHOICES["selection"]),
    "exploration": number_flag("exploration constant C", "the method's or game's"),
    "epsilon": number_flag("chance ε that greedy selection moves at random", 0),
    "final_epsilon": number_flag("value that ε falls to during a search", "ε stays"),
    "normalization": flag("how Q-values are scaled", _OWN, choices=_CHOICES["normalization"]),
    "bounds": number_flag("lowest and highest return, for fixed normalisation", "0 1", nargs=2),
    "rollout": flag("rollouts: uniform, tabu, network or small-network", _OWN, metavar="NAME"),
    "rollout_steps": count_flag("moves after which the network values a rollout", "no limit"),
    "candidates": count_flag("moves that a look-ahead rollout tries; 0 for all", _OWN, low=0),
    "value_weight": number_flag("share of the network's value in a rollout's result", 0),
    "leaves": count_flag("leaves in flight on each tree", "1, or what fills a device in --seconds"),
    "parallel": flag("how leaves in flight avoid each other", "relative-loss", choices=SCHEMES),
    "virtual_loss": number_flag("weight or size of the virtual loss", "0.01 if relative, else 1"),
    "backup": flag("how returns make a node's value", _OWN, choices=_CHOICES["backup"]),
    "max_weight": number_flag("weight of the highest return", "0.5 if mixed, 0.02 in sp-mcts"),
    "initial_variance": number_flag("variance D that sp-mcts adds for a move of few visits", 0.1),
    "discount": number_flag("discount factor γ", 1),
    "trace_decay": number_flag("trace decay λ of sarsa-uct", 0.9),
    "step_size": number_flag("step size α of sarsa-uct", "1 / visits"),
    "initial_value": number_flag("value of a new node in sarsa-uct", 0),
    "playout_value": number_flag("value of states outside sarsa-uct's tree", "--initial-value"),
    "new_nodes": count_flag("nodes that a simulation adds; 0 for all that it passes", 1, low=0),
    "transpositions": switch("let equal states share a node"),
    "drop_duplicates": flag("leave out moves to positions in the tree", _OWN, action=_EITHER),
    "add_best_solution": switch("put the best solution so far into each move's tree"),
    "restarts": count_flag("further games to play from the start", "as time allows", low=0),
    "keep_tree": flag("reuse the subtree at the next move", _OWN, action=_EITHER),
    "max_depth": count_flag("greatest depth of the tree", "no limit"),
    "ties": flag("which of equal moves is taken", "random", choices=("random", "first")),
    "open_loop": switch("in a game of chance, search lists of moves, not their outcomes"),
    "widening": number_flag("a move of N visits may have X times sqrt(N) outcomes", 2),
    "large_share": number_flag("evaluations by mpv-mcts's large network per simulation", _OWN),
    "alpha": number_flag("share of mpv-mcts's small network in values", 0.5),
    "beta": number_flag("share of mpv-mcts's small network in priors", 0),
}


def changes_in(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in CHANGES if getattr(options, name) is not None}


def changed(search: mj.Algorithm, model: Any, changes: dict[str, Any]) -> mj.Algorithm:
    """`search` with `changes`. One that it has no use for is an error."""
    left = dict(changes)

    def taking(part: Any) -> Any:
        flags = {field: _FLAGS_OF_FIELDS.get(field, field) for field in vars(part)}
        return part.replace(**{x: left.pop(name) for x, name in flags.items() if name in left})

    for part in _CHOICES.keys() & left.keys():
        new = _in_place_of(getattr(search, part), _CHOICES[part][left.pop(part)])
        search = search.replace(**{part: new})
    if "bounds" in left and isinstance(search.normalization, mj.FixedBounds):
        low, high = left.pop("bounds")
        search = search.replace(normalization=mj.FixedBounds(low=low, high=high))
    if left.get("transpositions"):  # which excludes dropping duplicates
        search = search.replace(drop_duplicates=False)
    if left.pop("open_loop", False):
        search = search.replace(chance=_in_place_of(search.chance, mj.OpenLoop()), keep_tree=False)
    if "parallel" in left:
        scheme = SCHEMES[left.pop("parallel")]
        search = search.replace(parallelism=scheme.replace(leaves=search.parallelism.leaves))
    if left.get("new_nodes") == 0:
        left["new_nodes"] = None
    if isinstance(search.evaluator, mj.Rollouts):
        search = search.replace(evaluator=_with_rollouts(search.evaluator, model, left))
    search = taking(search).replace(**{part: taking(getattr(search, part)) for part in _PARTS})
    if left:
        raise ValueError(f"{flag_of(next(iter(left)))} has no meaning for this search")
    return search


def _in_place_of(old: Any, new: Any) -> Any:
    """`new`, with the options of `old` that a class of both declares, such as a discount."""
    common = next(kind for kind in type(new).__mro__ if isinstance(old, kind))
    return new.replace(**{x.name: getattr(old, x.name) for x in dataclasses.fields(common)})


def _with_rollouts(rollouts: mj.Rollouts, model: Any, left: dict[str, Any]) -> mj.Rollouts:
    """It takes the flags that it uses out of `left`."""
    name, look_ahead = left.pop("rollout", None), guide_of(rollouts.guide).look_ahead
    if name in GUIDES:
        guide = (
            model.observing_networks[GUIDES.index(name)] if isinstance(model, mj.Model) else None
        )
        if guide is None:
            raise ValueError(f"--rollout {name} needs a --model that has such a network")
        if look_ahead and not model.config.learns_policy:
            guide = look_ahead.replace(network=guide)
        rollouts = rollouts.replace(guide=guide)
    elif name is not None:
        rollouts = rollouts.replace(policy=name, guide=None)
    if "candidates" in left and (look_ahead := guide_of(rollouts.guide).look_ahead):
        count = left.pop("candidates") or None
        policy = look_ahead.policy if count else "uniform"
        rollouts = rollouts.replace(guide=look_ahead.replace(candidates=count, policy=policy))
    return rollouts
