"""The search tree, as flat arrays.

A node holds the statistics of the edge that leads to it, so an action costs one number until it is
tried. Every selection rule prefers untried actions in an order that their values cannot change. So
a node stores only its next unexpanded action, and selection looks at that and at the children,
however many actions the game has.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax._base.argmax import argmax, only_among
from mcts_jax._base.arrays import bytes_of
from mcts_jax._base.pytree import PyTree
from mcts_jax.environment import States
from mcts_jax.environment.goals import own_states
from mcts_jax.environment.instance import with_instance
from mcts_jax.environment.protocol import NO_ACTION as NO_ACTION
from mcts_jax.search.trees.storage import as_rows, raise_cell, read, write

ROOT = 0
NO_NODE = -1
CLOSED = -1.0  # in `Tree.untried`: the action is illegal, or has a child
IS_CHANCE = "is_chance"  # in `Tree.statistics`


class Unexpanded(NamedTuple):
    """The action that a node would expand next."""

    action: Int[Array, "*nodes"]  # NO_ACTION if there is none
    prior: Float[Array, "*nodes"]
    mass: Float[Array, "*nodes"]  # the prior of all untried actions together


class Bounds(NamedTuple):
    """The range of what has passed through each node's edges, and through the whole tree's."""

    low: Float[Array, "B N"]
    high: Float[Array, "B N"]
    tree_low: Float[Array, " B"]
    tree_high: Float[Array, " B"]


class KeptMoves(NamedTuple):
    """What a look-ahead saw from each node."""

    action: Int[Array, "B N K"]  # NO_ACTION for no move
    q: Float[Array, "B N K"]


class Tree(PyTree):
    """B search trees of N nodes, for A actions. Node 0 is the root, and parents come first.

    Values count the rewards still to come, for the player to move. In a game of chance a move leads
    to a *chance node*, marked in `statistics["is_chance"]`, which has the move's mean reward and no
    state. Its children are the move's outcomes.

    Attributes:
        size: [B] nodes in use.
        positions: [B N ...] each node's state, with None for the arrays that no move changes.
        parent: [B N] −1 for the root.
        action: [B N] the action that leads from the parent.
        prior: [B N] the prior of that action.
        reward: [B N] the reward for that action.
        discount: [B N] the discount on that edge; negative where the turn passes.
        visits: [B N] simulations through each node.
        value: [B N] what the backup has made of their returns.
        estimate: [B N] the node's first evaluation.
        num_children: [B N] actions expanded.
        children: [B N K] each node's children in the order of their expansion, and then 0s.
        untried: [B N A] priors of the unexpanded legal actions, and −1 for the others.
        unexpanded: the next action to expand, its prior, and that of all unexpanded ones, each
            [B N].
        bounds: the ranges that a normalisation tracks, if it does.
        in_flight: [B N] simulations started and not finished, if several descend at once.
        canonical: [B N] the first node of the same state, if there are transpositions.
        moves: the `action` and `q` [B N K] that a `LookAhead` gave each node, if there is one.
        statistics: further [B N ...] arrays, which the algorithm's choices keep by name.
        instance: [B ...] the arrays of each tree's states that no move changes, if there are any.
        steps_left: [B] moves from each root until the horizon, in the tree of a game.
    """

    size: Int[Array, " B"]
    positions: States
    parent: Int[Array, "B N"]
    action: Int[Array, "B N"]
    prior: Float[Array, "B N"]
    reward: Float[Array, "B N"]
    discount: Float[Array, "B N"]
    visits: Int[Array, "B N"]
    value: Float[Array, "B N"]
    estimate: Float[Array, "B N"]
    num_children: Int[Array, "B N"]
    children: Int[Array, "B N K"]
    untried: Float[Array, "B N A"]
    unexpanded: Unexpanded
    bounds: Bounds | None = None
    in_flight: Int[Array, "B N"] | None = None
    canonical: Int[Array, "B N"] | None = None
    moves: KeptMoves | None = None
    statistics: dict[str, Array] = dataclasses.field(default_factory=dict)
    instance: States | None = None
    steps_left: Int[Array, " B"] | None = None

    @property
    def states(self) -> States:
        """[B N ...] the whole state of each node. It copies the instance for each."""

        def for_each_node(shared: Array) -> Array:
            return jnp.repeat(shared[:, None], self.capacity, axis=1)

        return own_states(with_instance(self.positions, jax.tree.map(for_each_node, self.instance)))

    @property
    def batch_size(self) -> int:
        """B."""
        return self.visits.shape[0]

    @property
    def capacity(self) -> int:
        """N."""
        return self.visits.shape[1]

    @property
    def num_actions(self) -> int:
        """A."""
        return self.untried.shape[2]

    @property
    def nbytes(self) -> int:
        """The memory that all B trees take."""
        return bytes_of(self)


def blank_tree(roots: States, *, capacity: int, num_actions: int, max_children: int) -> Tree:
    """Room for `capacity` nodes a root, with none in use."""
    batch = jax.tree.leaves(roots)[0].shape[0]

    def full(fill: Any, dtype: Any, *trailing: int) -> Array:
        return jnp.full((batch, capacity, *trailing), fill, dtype)

    return Tree(
        size=jnp.zeros(batch, jnp.int32),
        positions=jax.tree.map(
            lambda x: jnp.zeros_like(x, shape=(batch, capacity, *x.shape[1:])), roots
        ),
        parent=full(NO_NODE, jnp.int32),
        action=full(NO_ACTION, jnp.int32),
        prior=full(0, jnp.float32),
        reward=full(0, jnp.float32),
        discount=full(0, jnp.float32),
        visits=full(0, jnp.int32),
        value=full(0, jnp.float32),
        estimate=full(0, jnp.float32),
        num_children=full(0, jnp.int32),
        children=full(ROOT, jnp.int32, min(max_children, capacity)),
        untried=full(CLOSED, jnp.float32, num_actions),
        unexpanded=Unexpanded(
            full(NO_ACTION, jnp.int32), full(0, jnp.float32), full(0, jnp.float32)
        ),
    )


def states_at(tree: Tree, nodes: Int[Array, " M"]) -> States:
    """The lanes of a tree share its instance."""
    return with_instance(read(tree.positions, nodes), tree.instance)


def with_rows(tree: Tree) -> Tree:
    """The form that a tree has within the loop: see `storage.Rows`."""
    return as_rows(tree.replace(instance=None)).replace(instance=tree.instance)


def first_q(
    tree: Tree, nodes: Int[Array, " M"], actions: Int[Array, "S M"]
) -> Float[Array, "S M"] | Float[Array, "1 M"]:
    """What moves count as until their first visit: their look-ahead, or the node's estimate."""
    estimate = read(tree.estimate, nodes)[None]
    if tree.moves is None:
        return estimate
    kept_action, q = (field.T[:, None] for field in read(tree.moves, nodes))
    found = jnp.where(kept_action == actions[None], q, -jnp.inf).max(0)
    return jnp.where(found > -jnp.inf, found, estimate)


def canonical_node(tree: Tree, nodes: Int[Array, "... M"]) -> Int[Array, "... M"]:
    """Where the statistics and children of `nodes` are: in themselves, unless they transpose."""
    return nodes if tree.canonical is None else read(tree.canonical, nodes)


def is_unevaluated(tree: Tree, nodes: Int[Array, " M"]) -> Bool[Array, " M"]:
    """Whether nodes have no action at all: they are terminal, or still await evaluation."""
    return (read(tree.num_children, nodes) == 0) & (
        read(tree.unexpanded.action, nodes) == NO_ACTION
    )


def is_chance(tree: Tree, nodes: Int[Array, "... M"]) -> Bool[Array, "... M"]:
    """Whether nodes stand for a move whose outcome is still to be drawn."""
    if IS_CHANCE not in tree.statistics:
        return jnp.zeros(nodes.shape, bool)
    return read(tree.statistics[IS_CHANCE], nodes)


def allocate(tree: Tree, wanted: Bool[Array, " M"]) -> tuple[Tree, Int[Array, " M"], Array]:
    """The grown trees, a free node for each lane, and which of those `wanted` found room."""
    by_tree = wanted.reshape(tree.batch_size, -1).astype(jnp.int32)
    node = (tree.size[:, None] + jnp.cumsum(by_tree, axis=1) - by_tree).ravel()
    size = jnp.minimum(tree.size + by_tree.sum(1, dtype=jnp.int32), tree.capacity)
    return tree.replace(size=size), node, wanted & (node < tree.capacity)


def link_children(
    tree: Tree,
    parent: Int[Array, " M"],
    action: Int[Array, " M"],
    wanted: Bool[Array, " M"],
) -> tuple[Tree, Int[Array, " M"], Bool[Array, " M"]]:
    """Gives each parent a new last child: the trees, the new nodes, and where there was room."""
    tree, node, added = allocate(tree, wanted)
    count = write(tree.num_children, parent, 1, added, combine="add")
    tree = tree.replace(
        parent=write(tree.parent, node, parent, added),
        action=write(tree.action, node, action, added),
        children=raise_cell(tree.children, parent, read(count, parent) - 1, node, added),
        num_children=count,
    )
    return tree, node, added


def next_unexpanded(
    untried: Float[Array, "... A"], rank: Float[Array, "... A"], seed: UInt[Array, ""] | None = None
) -> Unexpanded:
    """The open action of highest `rank`; of several the lowest, or with a `seed` any."""
    action = argmax(only_among(untried >= 0, rank), -1, seed)
    prior = read(untried.reshape(-1, untried.shape[-1]), action.ravel()).reshape(action.shape)
    return Unexpanded(
        action=jnp.where(prior >= 0, action, NO_ACTION),
        prior=jnp.maximum(prior, 0),
        mass=jnp.maximum(untried, 0).sum(-1),
    )


def open_priors(priors: Float[Array, "M A"], legal: Bool[Array, "M A"]) -> Float[Array, "M A"]:
    """A new node's row of `Tree.untried`. A NaN prior becomes 0, so that no legal move is lost."""
    return jnp.where(legal, jnp.where(priors > 0, priors, 0), CLOSED).astype(jnp.float32)


def child_by_action(tree: Tree, nodes: Int[Array, " B"]) -> Int[Array, "B A"]:
    """The child that each action leads to from one node a tree, or NO_NODE."""
    children = read(tree.children, nodes)
    slot = jnp.arange(children.shape[1], dtype=jnp.int32)[None]
    exists = slot < read(tree.num_children, nodes)[:, None]
    actions = jnp.where(exists, read(tree.action, children.T).T, tree.num_actions)
    table = jnp.full((len(nodes), tree.num_actions), NO_NODE, jnp.int32)
    return jax.vmap(lambda row, at, child: row.at[at].set(child, mode="drop"))(
        table, actions, children
    )


def all_priors(tree: Tree, nodes: Int[Array, " B"]) -> Float[Array, "B A"]:
    """The priors of one node a tree, tried or not, and CLOSED for illegal actions."""
    child = child_by_action(tree, nodes)
    tried = read(tree.prior, jnp.maximum(child, ROOT).T).T
    return jnp.where(child == NO_NODE, read(tree.untried, nodes), tried)


def set_priors(
    tree: Tree, nodes: Int[Array, " B"], priors: Float[Array, "B A"], where: Bool[Array, " B"]
) -> Tree:
    """Replaces the priors of one node a tree, after which `update_unexpanded` is due."""
    child = child_by_action(tree, nodes)
    tried = child != NO_NODE
    return tree.replace(
        prior=write(tree.prior, child.ravel(), priors.ravel(), (tried & where[:, None]).ravel()),
        untried=write(tree.untried, nodes, jnp.where(tried, CLOSED, priors), where),
    )
