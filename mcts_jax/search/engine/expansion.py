"""Puts evaluated positions into the tree: the root, a round's leaves, or a line of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from mcts_jax._base import noise
from mcts_jax._base.pytree import any_lane, grouped, ungrouped, vary_together, while_loop
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.engine import repeats
from mcts_jax.search.engine.backward import back_up
from mcts_jax.search.engine.descent import add_children, descend, update_unexpanded
from mcts_jax.search.engine.simulator import Leaves, Simulator
from mcts_jax.search.moves.solution import Solution
from mcts_jax.search.per_root import for_lanes
from mcts_jax.search.trees import tree as trees
from mcts_jax.search.trees.edges import Context, in_fewest_slots
from mcts_jax.search.trees.path import Path
from mcts_jax.search.trees.storage import read, write
from mcts_jax.search.trees.tree import ROOT, Tree


def initialize_root(
    simulator: Simulator, tree: Tree, root: Leaves, algorithm: Algorithm, context: Context
) -> Tree:
    """Gives each root its state and priors. A new root's evaluation is its first visit."""
    node = jnp.full(tree.batch_size, ROOT, jnp.int32)
    everywhere, is_new = jnp.ones(tree.batch_size, bool), tree.size == 0
    tree = tree.replace(
        size=jnp.maximum(tree.size, 1),
        positions=write(tree.positions, node, simulator.positions(root.states), everywhere),
        visits=write(tree.visits, node, 1, is_new),
        value=write(tree.value, node, root.value, is_new),
        estimate=write(tree.estimate, node, root.value, is_new),
    )
    priors = trees.open_priors(root.evaluation.priors, root.legal)
    tree = _keep_moves(trees.set_priors(tree, node, priors, everywhere), node, root, everywhere)
    if algorithm.drop_duplicates:
        tree = repeats.start_search(tree, root.moves)
    return update_unexpanded(tree, node, everywhere, algorithm, context)


def expand_first_lanes(
    simulator: Simulator, tree: Tree, path: Path, wanted: Int[Array, " B"], key: PRNGKeyArray
) -> Leaves:
    """`simulator.expand`, in a call just wide enough for the lanes that are `wanted` of each."""
    batch = tree.batch_size
    most = len(path.leaf) // batch

    def with_lanes(count: int) -> Leaves:
        def widened(field: Array) -> Array:
            if len(field) != batch * count:  # an instance, which a tree's lanes share
                return field
            return ungrouped(grouped(field, batch)[:, np.arange(most) % count])

        leaves = simulator.expand(tree, path.first_lanes(batch, count), key)
        return vary_together(jax.tree.map(widened, leaves), wanted)

    widths = sorted({most >> halvings for halvings in range(max(most.bit_length() - 1, 1))})
    return in_fewest_slots(with_lanes, wanted - 1, wanted > 0, tuple(widths))


def store(
    simulator: Simulator,
    tree: Tree,
    path: Path,
    leaves: Leaves,
    algorithm: Algorithm,
    context: Context,
) -> tuple[Tree, Leaves]:
    """Fills in the leaves that are unevaluated. Of several lanes at one leaf, the first writes."""
    node = path.leaf
    by_tree = node.reshape(tree.batch_size, -1)
    is_first = ~jnp.tril(by_tree[:, :, None] == by_tree[:, None], -1).any(-1).ravel()
    unevaluated = path.running & is_first & trees.is_unevaluated(tree, node)
    unevaluated &= ~trees.is_chance(tree, node)
    is_new = unevaluated & (read(tree.visits, node) == 0)
    live = leaves.legal.any(-1)
    if algorithm.drop_duplicates:
        tree, moves = repeats.drop(tree, node, leaves.reward, leaves.moves, is_new)
        leaves = leaves.narrowed_to(moves)
    tree = _keep_moves(tree, node, leaves, unevaluated)
    priors = trees.open_priors(leaves.evaluation.priors, leaves.legal)
    backup = for_lanes(algorithm.backup, tree.batch_size, len(node))
    initial_value = jnp.where(live, backup.value_of_new_node(), 0)
    tree = tree.replace(
        positions=write(tree.positions, node, simulator.positions(leaves.states), is_new),
        reward=write(tree.reward, node, leaves.reward, is_new),
        discount=write(tree.discount, node, leaves.discount, is_new),
        value=write(tree.value, node, initial_value, is_new),
        estimate=write(tree.estimate, node, leaves.value, unevaluated),
        untried=write(tree.untried, node, priors, unevaluated),
    )
    context = context._replace(seed=~context.seed)
    return update_unexpanded(tree, node, unevaluated, algorithm, context, priors), leaves


def _keep_moves(
    tree: Tree, nodes: Int[Array, " M"], leaves: Leaves, where: Bool[Array, " M"]
) -> Tree:
    if tree.moves is None or leaves.moves is None:
        return tree
    moves = trees.KeptMoves(leaves.moves.action, leaves.moves.q)
    return tree.replace(moves=write(tree.moves, nodes, moves, where))


def add_solution(
    simulator: Simulator,
    algorithm: Algorithm,
    tree: Tree,
    known: Solution,
    max_depth: int,
    context: Context,
    key: PRNGKeyArray,
) -> Tree:
    """One simulation that follows `known` and adds every node on its way, while there is room."""

    def follow(carry: tuple[Array, Tree, Path, Array, Array]) -> tuple:
        step, tree, path, moving, to_come = carry
        parent, action = path.leaf, jnp.maximum(known.actions[:, step], 0)
        child = read(trees.child_by_action(tree, parent), action)
        has_slot = read(tree.num_children, parent) < tree.children.shape[2]
        wanted = moving & (child == trees.NO_NODE) & has_slot & (tree.size < tree.capacity)
        prior = read(read(tree.untried, parent), action)
        forced = trees.Unexpanded(action, jnp.maximum(prior, 0), jnp.maximum(prior, 0))
        tree = tree.replace(unexpanded=write(tree.unexpanded, parent, forced, wanted))
        tree, new, added = add_children(tree, parent, wanted, algorithm, context)
        moving &= added | (child != trees.NO_NODE)
        path = path.extend(jnp.where(added, new, child), moving)

        leaves = simulator.expand(tree, path, jax.random.fold_in(key, step))
        to_come -= jnp.where(moving, leaves.reward, 0)
        # With the evaluator's value unread, XLA drops any rollout.
        leaves = leaves._replace(evaluation=leaves.evaluation._replace(value=to_come, playout=None))
        tree, _ = store(simulator, tree, path._replace(running=added), leaves, algorithm, context)
        return step + 1, tree, path, moving & (step + 1 < length), to_come

    length = jnp.where(known.found, jnp.minimum(known.length, max_depth), 0)
    path = Path.allocate(max_depth, tree.batch_size).restart(length > 0)
    start = (jnp.int32(0), tree, path, path.running, jnp.where(known.found, known.score, 0))
    _, tree, path, _, to_come = while_loop(lambda carry: any_lane(carry[3]), follow, start)
    tracks = algorithm.normalization.tracks
    return back_up(tree, path, to_come, algorithm.backup, context, tracks=tracks)[0]


def descend_and_expand(
    simulator: Simulator,
    algorithm: Algorithm,
    tree: Tree,
    path: Path,
    context: Context,
    key: PRNGKeyArray,
) -> tuple[Tree, Path]:
    """Descends and expands in turn, until each lane has added its share of new states."""
    share = algorithm.new_nodes or path.max_depth

    def extend(
        carry: tuple[Array, Tree, Path, Array, Array],
    ) -> tuple[Array, Tree, Path, Array, Array]:
        turn, tree, path, moving, new_states = carry
        now, size = context._replace(seed=noise.fold_in(context.seed, turn)), tree.size
        tree, path = descend(simulator, algorithm, tree, path, moving, now)
        added = (tree.size > size) & ~trees.is_chance(tree, path.leaf)
        leaves = simulator.expand(tree, path, key)
        # With the value unread, XLA drops any rollout. The backup gives the node its estimate.
        guess = jnp.full_like(leaves.reward, algorithm.backup.value_of_new_node())
        leaves = leaves._replace(evaluation=leaves.evaluation._replace(value=guess, playout=None))
        tree, _ = store(simulator, tree, path._replace(running=added), leaves, algorithm, now)
        is_novel = added
        if tree.canonical is not None:
            tree = simulator.link_transpositions(tree, path, leaves.states, added)
            is_novel &= trees.canonical_node(tree, path.leaf) == path.leaf
        new_states += is_novel.astype(jnp.int32)
        moving = added & (new_states < share) & leaves.legal.any(-1)
        moving &= path.depth < context.max_depth
        return turn + 1, tree, path, moving, new_states

    start = (jnp.int32(0), tree, path, path.running, jnp.zeros_like(path.depth))
    _, tree, path, *_ = while_loop(lambda carry: any_lane(carry[3]), extend, start)
    return tree, path
