"""The flags that change a tree search, applied to an `Algorithm`."""

import argparse
from typing import Any

import mcts_jax as mj
from mcts_jax.cli.evaluate_flags import BACKUPS, CHANGES, NORMALIZATIONS, SELECTIONS
from mcts_jax.cli.flag_types import flag_of
from mcts_jax.recipes.methods import GUIDES
from mcts_jax.search.parallel import SCHEMES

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

    if "selection" in left:
        search = search.replace(selection=getattr(mj, SELECTIONS[left.pop("selection")])())
    if "normalization" in left:
        normalization = getattr(mj, NORMALIZATIONS[left.pop("normalization")])()
        search = search.replace(normalization=normalization)
    if "bounds" in left and isinstance(search.normalization, mj.FixedBounds):
        low, high = left.pop("bounds")
        search = search.replace(normalization=mj.FixedBounds(low=low, high=high))
    if "backup" in left:
        search = search.replace(backup=getattr(mj, BACKUPS[left.pop("backup")])())
    if left.get("transpositions"):  # which excludes dropping duplicates
        search = search.replace(drop_duplicates=False)
    if left.pop("open_loop", False):
        search = search.replace(chance=mj.OpenLoop(), keep_tree=False)
    if "parallel" in left:
        search = search.replace(parallelism=SCHEMES[left.pop("parallel")])
    if "new_nodes" in left:
        search = search.replace(new_nodes=left.pop("new_nodes") or None)
    if "rollout" in left and isinstance(search.evaluator, mj.Rollouts):
        search = search.replace(
            evaluator=_with_rollout(search.evaluator, left.pop("rollout"), model)
        )
    evaluator = taking(search.evaluator, max_steps="rollout_steps")
    if "candidates" in left and isinstance(getattr(evaluator, "guide", None), mj.LookAhead):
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


def _with_rollout(rollouts: mj.Rollouts, name: str, model: mj.Model | None) -> mj.Rollouts:
    if name not in GUIDES:
        return rollouts.replace(policy=name, guide=None)
    guide = model and model._observing_networks()[GUIDES.index(name)]
    if model is None or guide is None:
        raise ValueError(f"--rollout {name} needs a --model that has such a network")
    if not model.config.learns_policy:
        own = rollouts.guide
        guide = own.replace(network=guide) if isinstance(own, mj.LookAhead) else guide
    return rollouts.replace(guide=guide)
