"""The flags that change a tree search, applied to an `Algorithm`."""

import argparse
import dataclasses
from typing import Any

import mcts_jax as mj
from mcts_jax.cli.evaluate_flags import BACKUPS, CHANGES, NORMALIZATIONS, SELECTIONS
from mcts_jax.cli.flag_types import flag_of
from mcts_jax.recipes.methods import GUIDES
from mcts_jax.search.choices.parallel import SCHEMES
from mcts_jax.search.moves.guides import guide_of

_CHOICES = {"selection": SELECTIONS, "normalization": NORMALIZATIONS, "backup": BACKUPS}
_SARSA_FLAGS = ("trace_decay", "step_size", "initial_value", "playout_value")
_ALGORITHM_FLAGS = (
    "keep_tree",
    "transpositions",
    "max_depth",
    "drop_duplicates",
    "add_best_solution",
    "restarts",
    "ties",
)


def changes_in(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in CHANGES if getattr(options, name) is not None}


def changed(search: mj.Algorithm, model: mj.Model | None, changes: dict[str, Any]) -> mj.Algorithm:
    """`search` with `changes`. One that it has no use for is an error."""
    left = dict(changes)

    def taking(choice: Any, **flags_by_field: str) -> Any:
        usable = {
            f: flag for f, flag in flags_by_field.items() if flag in left and f in vars(choice)
        }
        return choice.replace(**{field: left.pop(flag) for field, flag in usable.items()})

    def taking_same(choice: Any, *names: str) -> Any:
        return taking(choice, **{name: name for name in names})

    for choice, classes in _CHOICES.items():
        if choice in left:
            new = getattr(mj, classes[left.pop(choice)])()
            search = search.replace(**{choice: _in_place_of(getattr(search, choice), new)})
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
    if "new_nodes" in left:
        search = search.replace(new_nodes=left.pop("new_nodes") or None)
    if "rollout" in left and isinstance(search.evaluator, mj.Rollouts):
        search = search.replace(
            evaluator=_with_rollout(search.evaluator, left.pop("rollout"), model)
        )
    evaluator = taking(search.evaluator, max_steps="rollout_steps")
    if "candidates" in left and guide_of(getattr(evaluator, "guide", None)).look_ahead:
        count = left.pop("candidates") or None
        policy = evaluator.guide.policy if count else "uniform"
        evaluator = evaluator.replace(
            guide=evaluator.guide.replace(candidates=count, policy=policy)
        )
    backup = taking_same(search.backup, "discount", "max_weight", *_SARSA_FLAGS)
    search = taking_same(search, *_ALGORITHM_FLAGS).replace(
        selection=taking(
            taking_same(search.selection, "epsilon", "final_epsilon", "max_weight"),
            c="exploration",
            d="initial_variance",
        ),
        evaluator=taking_same(evaluator, "value_weight", "large_share", "alpha", "beta"),
        backup=backup,
        chance=taking_same(search.chance, "widening"),
        parallelism=taking(
            search.parallelism, leaves="leaves", weight="virtual_loss", loss="virtual_loss"
        ),
    )
    if left:
        raise ValueError(f"{flag_of(next(iter(left)))} has no meaning for this search")
    return search


def _in_place_of(old: Any, new: Any) -> Any:
    """`new`, with the options of `old` that a class of both declares, such as a discount."""
    common = next(kind for kind in type(new).__mro__ if isinstance(old, kind))
    return new.replace(**{x.name: getattr(old, x.name) for x in dataclasses.fields(common)})


def _with_rollout(rollouts: mj.Rollouts, name: str, model: mj.Model | None) -> mj.Rollouts:
    if name not in GUIDES:
        return rollouts.replace(policy=name, guide=None)
    guide = model and model._observing_networks()[GUIDES.index(name)]
    if model is None or guide is None:
        raise ValueError(f"--rollout {name} needs a --model that has such a network")
    if not model.config.learns_policy:
        own = guide_of(rollouts.guide).look_ahead
        guide = own.replace(network=guide) if own else guide
    return rollouts.replace(guide=guide)
