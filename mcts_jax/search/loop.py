"""The one loop: descend, expand, evaluate, back up."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._pytree import count_loop, vary_together, while_loop
from mcts_jax.environment import States
from mcts_jax.search import duplicates, noise
from mcts_jax.search import tree as trees
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.backup import back_up, clear_virtual_loss
from mcts_jax.search.descent import add_children, descend, update_unexpanded
from mcts_jax.search.edges import Context
from mcts_jax.search.evaluation import Evaluation
from mcts_jax.search.look_ahead import best_q, by_action
from mcts_jax.search.path import Path
from mcts_jax.search.solution import Record, Solution, played_out
from mcts_jax.search.successors import Successors
from mcts_jax.search.tree import ROOT, Tree, read, write


class Leaves(NamedTuple):
    """What was found at the ends of the paths."""

    states: States
    reward: Float[Array, " M"]
    discount: Float[Array, " M"]
    legal: Bool[Array, "M A"]
    evaluation: Evaluation
    sampled: tuple[Float[Array, "D+1 M"], Float[Array, "D+1 M"]] | None = None  # see `back_up`

    @property
    def moves(self) -> Any:
        """The `Successors` that are searched, if the evaluator looked ahead."""
        return getattr(self.evaluation, "moves", None)

    def narrowed_to(self, moves: Successors) -> Self:
        """With no other moves than these. A value that was the highest Q stays so."""
        evaluation: Any = self.evaluation
        legal = self.legal & by_action(moves, moves.action >= 0, self.legal.shape[1])
        priors = jnp.where(legal, evaluation.priors, 0)
        priors /= jnp.maximum(priors.sum(1, keepdims=True), jnp.finfo(jnp.float32).tiny)
        value = jnp.where(evaluation.value == best_q(self.moves), best_q(moves), evaluation.value)
        narrowed = evaluation._replace(priors=priors, value=value, moves=moves)
        return self._replace(legal=legal, evaluation=narrowed)


class Simulator:
    """What the loop searches: a game with an evaluator, or a learned model."""

    @property
    def solution_steps(self) -> int | None:
        """The length of the longest solution, or None if there are none to remember."""
        return None

    def expand(self, tree: Tree, path: Path, key: PRNGKeyArray) -> tuple[Path, Leaves]:
        """Plays each path's last action and evaluates the result. It may cut a path short."""
        raise NotImplementedError

    def find_transpositions(self, tree: Tree, states: States) -> Int[Array, " B"]:
        """The first node that holds each state."""
        raise NotImplementedError

    def between_rounds(self, tree: Tree, context: Context, started: Int[Array, ""]) -> Tree:
        """Any further work on the tree, once `started` simulations are done."""
        return tree


class Search(NamedTuple):
    tree: Tree
    context: Context
    solution: Solution | None


def search(
    simulator: Simulator,
    algorithm: Algorithm,
    tree: Tree,
    root: Leaves,
    root_rank: Float[Array, "B A"],
    key: PRNGKeyArray,
    *,
    num_simulations: Int[Array, ""] | int,
    max_depth: int,
    is_kept: bool,
    known: Solution | None = None,
    loop_fn: Callable[..., Any] | None = None,
) -> Search:
    """Puts `root` into `tree`, which is empty unless `is_kept`, and runs the simulations.

    The moves of a `known` solution become nodes first.
    """
    context = Context(
        seed=noise.seed_from(key),
        simulation=jnp.int32(0),
        num_simulations=jnp.asarray(num_simulations, jnp.int32),
        num_legal=root.legal.sum(-1, dtype=jnp.int32),
        root_rank=root_rank,
        kept_visits=_root_visits(tree) if is_kept else None,
        node_value=algorithm.node_value,
    )
    tree = _initialize_root(vary_together(tree, (root, key)), root, algorithm, context)
    steps = simulator.solution_steps
    record = None
    if steps is not None:
        rest = played_out(root.evaluation.playout, context.num_legal == 0)
        record = Record.at_root(rest, max_depth)

    descents = algorithm.parallelism.descents
    leaves_a_round = algorithm.parallelism.leaves // algorithm.parallelism.trees

    def lanes_running(started: Array, lanes: int) -> Bool[Array, " M"]:
        within_budget = started + jnp.arange(lanes, dtype=jnp.int32) < context.num_simulations
        return ((context.num_legal > 0)[:, None] & within_budget[None]).ravel()

    def run_round(
        number: Array, carry: tuple[Tree, Path, Record | None, PRNGKeyArray]
    ) -> tuple[Tree, Path, Record | None, PRNGKeyArray]:
        tree, path, record, key = carry
        key, _, expand_key = jax.random.split(key, 3)  # as mctx does, so models draw alike
        started = number * leaves_a_round
        now = context._replace(seed=noise.fold_in(context.seed, number), simulation=started)

        path = path.restart(lanes_running(started, descents))
        if algorithm.expands_in_descent:
            tree, path = _descend_and_expand(simulator, algorithm, tree, path, now, expand_key)
        else:
            tree, path = descend(tree, path, path.running, algorithm, now)
        if tree.in_flight is not None:
            tree = clear_virtual_loss(tree, path)

        lanes = path.repeat(leaves_a_round // descents)
        lanes = lanes._replace(running=lanes_running(started, leaves_a_round))
        lanes, leaves = simulator.expand(tree, lanes, expand_key)
        if not algorithm.expands_in_descent:
            tree, leaves = _store(tree, lanes, leaves, algorithm, now)
        is_terminal = ~leaves.legal.any(-1)
        value = jnp.where(is_terminal, 0, leaves.evaluation.value).astype(jnp.float32)
        tree = back_up(
            tree,
            lanes,
            value,
            algorithm.backup,
            now,
            tracks=algorithm.normalization.tracks,
            sampled=leaves.sampled,
        )
        if record is not None and steps is not None:
            rest = played_out(leaves.evaluation.playout, is_terminal)
            record = record.challenge(tree, lanes, rest, steps)
        return simulator.between_rounds(tree, now, started + leaves_a_round), path, record, key

    rounds = (num_simulations + leaves_a_round - 1) // leaves_a_round
    if known is not None:
        tree = _add_solution(simulator, algorithm, tree, known, max_depth, context, key)
    path = Path.allocate(max_depth, tree.batch_size * descents)
    repeat_rounds = count_loop if loop_fn is None else functools.partial(loop_fn, 0)
    tree, _, record, _ = repeat_rounds(rounds, run_round, (tree, path, record, key))
    return Search(
        tree, context, None if record is None or steps is None else record.solution(tree, steps)
    )


def _root_visits(tree: Tree) -> Int[Array, "B A"]:
    child = trees.child_by_action(tree, jnp.full(tree.batch_size, ROOT, jnp.int32))
    return jnp.where(child >= 0, read(tree.visits, jnp.maximum(child, ROOT).T).T, 0)


def _initialize_root(tree: Tree, root: Leaves, algorithm: Algorithm, context: Context) -> Tree:
    """Gives each root its state and priors. A new root's evaluation is its first visit."""
    node = jnp.full(tree.batch_size, ROOT, jnp.int32)
    everywhere, is_new = jnp.ones(tree.batch_size, bool), tree.size == 0
    value = jnp.where(context.num_legal > 0, root.evaluation.value, 0)
    tree = tree.replace(
        size=jnp.maximum(tree.size, 1),
        states=write(tree.states, node, root.states, everywhere),
        visits=write(tree.visits, node, 1, is_new),
        value=write(tree.value, node, value, is_new),
        estimate=write(tree.estimate, node, value, is_new),
    )
    priors = trees.open_priors(root.evaluation.priors, root.legal)
    tree = _keep_moves(trees.set_priors(tree, node, priors, everywhere), node, root, everywhere)
    if algorithm.drop_duplicates:
        tree = duplicates.start_search(tree, root.moves)
    return update_unexpanded(tree, node, everywhere, algorithm, context)


def _store(
    tree: Tree, path: Path, leaves: Leaves, algorithm: Algorithm, context: Context
) -> tuple[Tree, Leaves]:
    """Fills in the leaves that are unevaluated. Of several lanes at one leaf, the first writes."""
    node = path.leaf
    by_tree = node.reshape(tree.batch_size, -1)
    is_first = ~jnp.tril(by_tree[:, :, None] == by_tree[:, None], -1).any(-1).ravel()
    unevaluated = path.running & is_first & trees.is_unevaluated(tree, node)
    is_new = unevaluated & (read(tree.visits, node) == 0)
    live = leaves.legal.any(-1)
    if algorithm.drop_duplicates:
        tree, moves = duplicates.drop(tree, node, leaves.reward, leaves.moves, is_new)
        leaves = leaves.narrowed_to(moves)
    tree = _keep_moves(tree, node, leaves, unevaluated)
    priors = trees.open_priors(leaves.evaluation.priors, leaves.legal)
    initial_value = jnp.where(live, algorithm.backup.value_of_new_node(), 0)
    tree = tree.replace(
        states=write(tree.states, node, leaves.states, is_new),
        reward=write(tree.reward, node, leaves.reward, is_new),
        discount=write(tree.discount, node, leaves.discount, is_new),
        value=write(tree.value, node, initial_value, is_new),
        estimate=write(
            tree.estimate, node, jnp.where(live, leaves.evaluation.value, 0), unevaluated
        ),
        untried=write(tree.untried, node, priors, unevaluated),
    )
    context = context._replace(seed=~context.seed)
    return update_unexpanded(tree, node, unevaluated, algorithm, context), leaves


def _keep_moves(
    tree: Tree, nodes: Int[Array, " M"], leaves: Leaves, where: Bool[Array, " M"]
) -> Tree:
    if tree.moves is None or leaves.moves is None:
        return tree
    moves = trees.KeptMoves(leaves.moves.action, leaves.moves.q)
    return tree.replace(moves=write(tree.moves, nodes, moves, where))


def _add_solution(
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
        child = jnp.take_along_axis(trees.child_by_action(tree, parent), action[:, None], 1)[:, 0]
        has_slot = read(tree.num_children, parent) < tree.children.shape[2]
        wanted = moving & (child == trees.NO_NODE) & has_slot & (tree.size < tree.capacity)
        prior = jnp.take_along_axis(read(tree.untried, parent), action[:, None], 1)[:, 0]
        forced = trees.Unexpanded(action, jnp.maximum(prior, 0), jnp.maximum(prior, 0))
        tree = tree.replace(unexpanded=write(tree.unexpanded, parent, forced, wanted))
        tree, new, added = add_children(tree, parent, wanted, algorithm, context)
        moving &= added | (child != trees.NO_NODE)
        path = path.extend(jnp.where(added, new, child), moving)

        _, leaves = simulator.expand(tree, path, jax.random.fold_in(key, step))
        to_come -= jnp.where(moving, leaves.reward, 0)
        # With the evaluator's value unread, XLA drops any rollout.
        leaves = leaves._replace(evaluation=leaves.evaluation._replace(value=to_come, playout=None))
        tree, _ = _store(tree, path._replace(running=added), leaves, algorithm, context)
        return step + 1, tree, path, moving & (step + 1 < length), to_come

    length = jnp.where(known.found, jnp.minimum(known.length, max_depth), 0)
    path = Path.allocate(max_depth, tree.batch_size).restart(length > 0)
    start = (jnp.int32(0), tree, path, path.running, jnp.where(known.found, known.score, 0))
    _, tree, path, _, to_come = while_loop(lambda carry: carry[3].any(), follow, start)
    tracks = algorithm.normalization.tracks
    return back_up(tree, path, to_come, algorithm.backup, context, tracks=tracks)


def _descend_and_expand(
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
        tree, path = descend(tree, path, moving, algorithm, now)
        added = tree.size > size
        _, leaves = simulator.expand(tree, path, key)
        # Only priors are needed yet. With the value unread, XLA drops any rollout.
        guess = jnp.full_like(leaves.reward, algorithm.backup.value_of_new_node())
        leaves = leaves._replace(evaluation=leaves.evaluation._replace(value=guess, playout=None))
        tree, _ = _store(tree, path._replace(running=added), leaves, algorithm, now)
        is_novel = added
        if tree.canonical is not None:
            first = simulator.find_transpositions(tree, leaves.states)
            tree = tree.replace(canonical=write(tree.canonical, path.leaf, first, added))
            is_novel &= first == path.leaf
        new_states += is_novel.astype(jnp.int32)
        moving = added & (new_states < share) & (path.depth < path.max_depth) & leaves.legal.any(-1)
        return turn + 1, tree, path, moving, new_states

    start = (jnp.int32(0), tree, path, path.running, jnp.zeros_like(path.depth))
    _, tree, path, *_ = while_loop(lambda carry: carry[3].any(), extend, start)
    return tree, path
