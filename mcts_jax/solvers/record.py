"""What a search did for one state, in one form for trees and beams."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mcts_jax.search.trees.tree import NO_ACTION, NO_NODE, ROOT


class SearchRecord(NamedTuple):
    """N positions that a search expanded. Node 0 is the root, and parents come first.

    For a tree search it is the tree of the first move. For a beam it is the whole search, in which
    a position's visits are the expansions at and below it.

    Attributes:
        title: what the search was.
        parent: [N] −1 for the root.
        action: [N] the action that leads from the parent.
        visits: [N] simulations through each node.
        value: [N] the score that the search expected of a game through each node.
        action_visits: [A] the visits of each first move.
        policy: [A] the search's share for each first move.
    """

    title: str
    parent: Int[np.ndarray, " N"]
    action: Int[np.ndarray, " N"]
    visits: Int[np.ndarray, " N"]
    value: Float[np.ndarray, " N"]
    action_visits: Int[np.ndarray, " A"]
    policy: Float[np.ndarray, " A"]


class TreeOutline(NamedTuple):
    """The fields of a `Tree` that are drawn, which are few and small."""

    size: Int[np.ndarray, "*B"]
    parent: Int[np.ndarray, "*B N"]
    action: Int[np.ndarray, "*B N"]
    visits: Int[np.ndarray, "*B N"]
    value: Float[np.ndarray, "*B N"]
    reward: Float[np.ndarray, "*B N"]
    discount: Float[np.ndarray, "*B N"]

    @classmethod
    def of(cls, tree: object) -> "TreeOutline":
        return cls(*(getattr(tree, name) for name in cls._fields))

    def returns(self) -> Float[np.ndarray, " size"]:
        """For one tree: the rewards on the way to each node, and its value."""
        parent, size = self.parent[: self.size].copy(), int(self.size)
        earned, weight = (x[:size].astype(float) for x in (self.reward, self.discount))
        parent[ROOT], earned[ROOT], weight[ROOT] = ROOT, 0, 1
        while (parent != ROOT).any():  # each round doubles the stretch of path that is summed
            earned, weight = earned[parent] + weight[parent] * earned, weight[parent] * weight
            parent = parent[parent]
        return earned + weight * self.value[:size]


def of_tree(tree: TreeOutline, visits: np.ndarray, policy: np.ndarray) -> SearchRecord:
    title = f"The search of the first move: {visits.sum():,} simulations"
    fields = (field[: tree.size] for field in (tree.parent, tree.action, tree.visits))
    parent, action, node_visits = fields
    return SearchRecord(title, parent, action, node_visits, tree.returns(), visits, policy)


class BeamLevel(NamedTuple):
    """One state's positions at one depth, by rank."""

    parent: Int[np.ndarray, " W"]  # its rank in the level above
    action: Int[np.ndarray, " W"]
    is_expanded: Bool[np.ndarray, " W"]
    value: Float[np.ndarray, " W"]


def of_beam(levels: list[BeamLevel], num_actions: int) -> SearchRecord:
    parents, actions, values = [np.array([NO_NODE])], [np.array([NO_ACTION])], [levels[0].value[:1]]
    node = np.zeros(len(levels[0].value), int)  # of each rank in the level above
    for level in levels[1:]:
        first = sum(map(len, parents))
        parents.append(node[level.parent[level.is_expanded]])
        actions.append(level.action[level.is_expanded])
        values.append(level.value[level.is_expanded])
        node = first + np.cumsum(level.is_expanded) - 1
    parent, action, value = map(np.concatenate, (parents, actions, values))

    visits, end = np.ones(len(parent), np.int64), len(parent)
    for above in parents[:0:-1]:
        np.add.at(visits, above, visits[end - len(above) : end].copy())
        end -= len(above)
    by_action = np.zeros(num_actions, np.int64)
    by_action[action[parent == ROOT]] = visits[parent == ROOT]
    title = f"The whole beam: {len(parent):,} positions expanded"
    policy = by_action / max(by_action.sum(), 1)
    return SearchRecord(title, parent, action, visits, value, by_action, policy)
