"""A node's edges, as selection and normalisation see them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax._base import noise
from mcts_jax._base.argmax import HUGE, along
from mcts_jax._base.platforms import by_platform
from mcts_jax._base.pytree import PyTree, most_of_any_lane, static
from mcts_jax.search.trees import tree as trees
from mcts_jax.search.trees.means import bounded
from mcts_jax.search.trees.storage import TPU_NODES, EveryNode, by_lane, read, read_first
from mcts_jax.search.trees.tree import NO_ACTION, NO_NODE, ROOT, Tree

ROOT_RANK = "root_rank"  # in `Tree.statistics`
_NARROW_WIDTHS = (6, 20, 56)  # most nodes have few children, and a CPU pays for every empty slot

T = TypeVar("T")


class Context(NamedTuple):
    """What a search knows besides its tree."""

    seed: UInt[Array, ""]  # new for each simulation
    simulation: Int[Array, ""]  # how many were started before this round
    num_simulations: Int[Array, "*B"]
    num_legal: Int[Array, " B"]  # at the root
    max_depth: Int[Array, " B"]  # a descent stops here
    root_rank: Float[Array, "B A"]  # a number for each root action, from `Selection.prepare_root`
    kept_visits: Int[Array, "B N"] | None  # from earlier searches
    node_value: Callable[[Tree, Array], Array]  # `Algorithm.node_value`
    statistics: dict[str, Any]  # what the choices have declared
    has_bounded_rewards: bool | None = None  # not False, which a paused search would trace


class Children(NamedTuple):
    """The fields of `Tree` for the node in each slot."""

    reward: Float[Array, "S M"]
    discount: Float[Array, "S M"]
    estimate: Float[Array, "S M"]
    value: Float[Array, "S M"]
    visits: Float[Array, "S M"]


class Edges(PyTree):
    """The edges of one node in each of M lanes, with their S slots on axis 0.

    A slot is a child, or stands for all unexpanded actions. What a rule leaves unread is never
    computed.

    Reduce over the slots with `total`, `highest` and `lowest`. An accelerator can then score all
    nodes of a small tree at once, and the arrays given below as [1 M] come as [S M]. A rule that
    works along axis 0 in any other way is as correct, but is asked about one node at a time.

    Attributes:
        available: [S M] whether the slot can be chosen. The others hold nothing of meaning.
        child: [S M] its node, or −1 if it is unexpanded.
        q: [S M] reward + discount · value; while unvisited, its look-ahead or else the node's
            estimate.
        visits: [S M] N(s, a).
        in_flight: [S M] simulations started and not finished.
        new_visits: [S M] at the root: simulations that this search has started.
        prior: [S M] the prior of the slot's action.
        mass: [S M] the prior of all the actions that the slot stands for.
        root_rank: [S M] at the root: the action's number from `Selection.prepare_root`.
        noise: [S M] uniform draws in (0, 1).
        is_root: [1 M] whether the node is the root.
        node_visits: [1 M] N(s).
        node_value: [1 M] V(s).
        estimate: [1 M] the node's first evaluation.
        num_legal: [1 M] legal actions at the root.
        node_noise: [1 M] one uniform draw in (0, 1).
        bounds: `low`, `high`, `tree_low` and `tree_high`, each [1 M], if the normalisation `tracks`
            them.
        simulation: how many simulations were started before this round.
        num_simulations: the search's budget: a scalar, or [M] if each root has its own.
        num_actions: the game's number of actions.
        action: [S M] the slot's action.
        children: the `reward`, `discount`, `estimate`, `value` and `visits` [S M] that the tree
            holds for each slot's node. They mean nothing until it has been visited.
        statistics: [S M] each statistic that a choice has declared; 0 for an unexpanded slot.
    """

    available: Bool[Array, "S M"]
    child: Int[Array, "S M"]
    q: Float[Array, "S M"]
    visits: Float[Array, "S M"]
    in_flight: Float[Array, "S M"]
    new_visits: Float[Array, "S M"]
    prior: Float[Array, "S M"]
    mass: Float[Array, "S M"]
    root_rank: Float[Array, "S M"]
    noise: Float[Array, "S M"]

    is_root: Bool[Array, "1 M"]
    node_visits: Float[Array, "1 M"]
    node_value: Float[Array, "1 M"]
    estimate: Float[Array, "1 M"]
    num_legal: Int[Array, "1 M"]
    node_noise: Float[Array, "1 M"]
    bounds: trees.Bounds | None

    simulation: Int[Array, ""]
    num_simulations: Int[Array, "*M"]
    num_actions: int = static()

    action: Int[Array, "S M"]
    children: Children
    statistics: dict[str, Array]

    @property
    def visited(self) -> Bool[Array, "S M"]:
        """[S M] the slots with a finished simulation."""
        return self.available & (self.visits > 0)

    @property
    def untried(self) -> Bool[Array, "S M"]:
        """[S M] the slots with no simulation, finished or in flight."""
        return self.available & (self.visits + self.in_flight == 0)

    def reduce(self, values: Float[Array, "S M"], combine: str) -> Float[Array, "1 M"]:
        """Reduces over all slots, whether they are available or not.

        Args:
            values: [S M] a number for each slot.
            combine: "add", "min" or "max".

        Returns:
            [1 M] one for each lane.
        """
        return along(0)(values, combine)

    def total(self, values: Float[Array, "S M"]) -> Float[Array, "1 M"]:
        """The sum over the available slots.

        Args:
            values: [S M] a number for each slot.

        Returns:
            [1 M] one for each lane.
        """
        return self.reduce(jnp.where(self.available, values, 0), "add")

    def highest(self, values: Float[Array, "S M"]) -> Float[Array, "1 M"]:
        """The maximum over the available slots.

        Args:
            values: [S M] a number for each slot.

        Returns:
            [1 M] one for each lane.
        """
        return self.reduce(jnp.where(self.available, values, -HUGE), "max")

    def lowest(self, values: Float[Array, "S M"]) -> Float[Array, "1 M"]:
        """The minimum over the available slots.

        Args:
            values: [S M] a number for each slot.

        Returns:
            [1 M] one for each lane.
        """
        return -self.highest(-values)

    def among_most(self, counts: Array, scores: Array) -> Float[Array, "S M"]:
        """Keeps the scores of the slots with the highest count.

        Args:
            counts: [S M] such as the visits.
            scores: [S M] to choose between those slots.

        Returns:
            [S M] `scores` for those slots, and −∞ for the rest.
        """
        return jnp.where(counts == self.highest(counts), scores, -jnp.inf)


def with_edges(
    function: Callable[[Edges], T],
    tree: Tree,
    context: Context,
    nodes: Int[Array, " M"],
    where: Bool[Array, " M"],
) -> T:
    """`function` of the nodes' edges. Children come by age, and then the next unexpanded action."""
    most = min(tree.children.shape[2], tree.num_actions)  # a chance node may have more
    widths = [width for width in _NARROW_WIDTHS if 3 * width <= 2 * most]
    if tree.moves is not None and most == 2 * (kept := tree.moves.q.shape[2]):
        widths = [kept + 1]  # only a root has more

    def among(slots: int) -> T:
        return function(_listed_edges(tree, context, nodes, slots))

    def find(way: str) -> T:
        if way == "scan":
            return function(_scanned_edges(tree, context, nodes))
        if way == "list":
            return among(most)
        return in_fewest_slots(among, read(tree.num_children, nodes), where, (*widths, most))

    # On an accelerator, a branch costs more than the empty slots do.
    on_a_tpu = "scan" if tree.capacity <= TPU_NODES else "list"
    return by_platform(find, cpu="narrowest list" if widths else "list", gpu="list", tpu=on_a_tpu)


def in_fewest_slots(
    function: Callable[[int], T], count: Int[Array, " M"], where: Array, widths: tuple[int, ...]
) -> T:
    """`function` of the first width above every `count` that is in `where`, or else of the last."""
    highest = most_of_any_lane(jnp.where(where, count, 0))
    tier = sum((highest >= width).astype(jnp.int32) for width in widths[:-1])
    return lax.switch(tier, [functools.partial(function, width) for width in widths])


def _listed_edges(tree: Tree, context: Context, nodes: Int[Array, " M"], slots: int) -> Edges:
    """From the nodes' lists of children. `slots` must hold them all, and one more."""
    slot = jnp.arange(slots, dtype=jnp.int32)[:, None]
    num_children = read(tree.num_children, nodes)[None]
    has_room = by_lane(tree.size < tree.capacity, len(nodes))[None]
    # An empty slot lists the root. Were it masked first, XLA would mask it again for every read.
    listed = read_first(tree.children, nodes, slots).T
    child = jnp.where(slot < num_children, listed, NO_NODE)
    is_next = (slot == num_children) & has_room
    return with_unexpanded(tree, context, nodes, child, listed, is_next)


def _scanned_edges(tree: Tree, context: Context, nodes: Int[Array, " M"]) -> Edges:
    """One slot a node. That of the unexpanded action is the node that it would become."""
    every = EveryNode.of(tree.capacity, len(nodes))
    slot = jnp.arange(tree.capacity, dtype=jnp.int32)[:, None]
    child = jnp.where(read(tree.parent, every) == nodes[None], slot, NO_NODE)
    is_next = slot == by_lane(tree.size, len(nodes))[None]
    if tree.children.shape[2] < min(tree.num_actions, tree.capacity):
        is_next &= read(tree.num_children, nodes)[None] < tree.children.shape[2]
    return with_unexpanded(tree, context, nodes, child, every, is_next)


def with_unexpanded(
    tree: Tree,
    context: Context,
    nodes: Int[Array, " M"],
    child: Int[Array, "S M"],
    edge: Int[Array, "S M"],
    is_next: Bool[Array, "S M"],
) -> Edges:
    unexpanded = read(tree.unexpanded, nodes)
    own_rank = read(context.root_rank, jnp.maximum(unexpanded.action, 0))[None]
    rank = jnp.where(child == NO_NODE, own_rank, read(tree.statistics[ROOT_RANK], edge))
    unexpanded = trees.Unexpanded(*(field[None] for field in unexpanded))
    available = (child != NO_NODE) | (is_next & (unexpanded.action != NO_ACTION))
    return _edges(tree, context, nodes, child, edge, available, unexpanded, rank)


def root_edges_by_action(tree: Tree, context: Context) -> Edges:
    """One slot an action."""
    roots = jnp.full(tree.batch_size, ROOT, jnp.int32)
    child = trees.child_by_action(tree, roots).T
    untried = read(tree.untried, roots).T
    action = jnp.arange(tree.num_actions, dtype=jnp.int32)[:, None]
    each_alone = trees.Unexpanded(action, jnp.maximum(untried, 0), jnp.maximum(untried, 0))
    edge, available = jnp.maximum(child, ROOT), (child != NO_NODE) | (untried >= 0)
    return _edges(tree, context, roots, child, edge, available, each_alone, context.root_rank.T)


def _edges(
    tree: Tree,
    context: Context,
    nodes: Int[Array, " M"],
    child: Int[Array, "S M"],
    edge: Int[Array, "S M"],
    available: Bool[Array, "S M"],
    untried: trees.Unexpanded,
    root_rank: Float[Array, "S M"],
) -> Edges:
    """`edge` is `child` where that is a node, and elsewhere any node."""
    is_child, target = child != NO_NODE, trees.canonical_node(tree, edge)

    def counts(field: Array | None) -> Float[Array, "S M"]:
        return jnp.where(is_child, 0 if field is None else read(field, target), 0).astype(
            jnp.float32
        )

    visits, in_flight = counts(tree.visits), counts(tree.in_flight)
    estimate = read(tree.estimate, nodes)[None]
    reward, discount = read((tree.reward, tree.discount), edge)
    q = reward + discount * context.node_value(tree, target)
    q = q if context.has_bounded_rewards else bounded(q)
    prior = read(tree.prior, edge)
    if tree.moves is None:
        q = jnp.where(visits > 0, q, estimate)
    else:  # a child holds its first Q until it is evaluated
        q = jnp.where(is_child, q, trees.first_q(tree, nodes, untried.action))
    children = Children(reward, discount, *read((tree.estimate, tree.value), target), visits)
    statistics = read({name: tree.statistics[name] for name in context.statistics}, target)
    statistics = jax.tree.map(lambda x: jnp.where(is_child, x, jnp.zeros_like(x)), statistics)
    bounds = tree.bounds and trees.Bounds(
        low=read(tree.bounds.low, nodes)[None],
        high=read(tree.bounds.high, nodes)[None],
        tree_low=by_lane(tree.bounds.tree_low, len(nodes))[None],
        tree_high=by_lane(tree.bounds.tree_high, len(nodes))[None],
    )
    budget = context.num_simulations
    return Edges(
        # A learned model can rule out, at a kept root, an action that already has a child.
        available=available & ~(is_child & (prior == trees.CLOSED)),
        child=child,
        action=jnp.where(is_child, read(tree.action, edge), untried.action),
        q=q,
        visits=visits,
        in_flight=in_flight,
        new_visits=visits + in_flight - counts(context.kept_visits),
        prior=jnp.where(is_child, prior, untried.prior),
        mass=jnp.where(is_child, prior, untried.mass),
        root_rank=root_rank,
        noise=noise.uniform(noise.fold_in(context.seed, noise.Stream.EDGES), child.shape),
        is_root=nodes[None] == ROOT,
        node_visits=read(tree.visits, nodes)[None].astype(jnp.float32),
        node_value=context.node_value(tree, nodes)[None],
        estimate=estimate,
        num_legal=by_lane(context.num_legal, len(nodes))[None],
        node_noise=noise.uniform(noise.fold_in(context.seed, noise.Stream.NODES), (1, len(nodes))),
        bounds=bounds,
        simulation=context.simulation,
        num_simulations=by_lane(budget, len(nodes)) if budget.ndim else budget,
        num_actions=tree.num_actions,
        children=children,
        statistics=statistics,
    )
