"""The one loop: descend, expand, evaluate, back up."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._pytree import count_loop, vary_together, while_loop
from mcts_jax.environment import States
from mcts_jax.search import noise
from mcts_jax.search import tree as trees
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.backup import back_up, clear_virtual_loss
from mcts_jax.search.descent import descend, update_unexpanded
from mcts_jax.search.edges import Context
from mcts_jax.search.evaluation import Evaluation
from mcts_jax.search.path import Path
from mcts_jax.search.solution import Record, Solution, played_out
from mcts_jax.search.tree import ROOT, Tree, read, write


class Leaves(NamedTuple):
    """What was found at the ends of the paths."""

    states: States
    reward: Float[Array, " M"]
    discount: Float[Array, " M"]
    legal: Bool[Array, "M A"]
    evaluation: Evaluation
    sampled: tuple[Float[Array, "D+1 M"], Float[Array, "D+1 M"]] | None = None  # see `back_up`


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
    loop_fn: Callable[..., Any] | None = None,
) -> Search:
    """Puts `root` into `tree`, which is empty unless `is_kept`, and runs the simulations."""
    context = Context(
        seed=noise.seed_from(key),
        simulation=jnp.int32(0),
        num_simulations=jnp.asarray(num_simulations, jnp.int32),
        num_legal=root.legal.sum(-1, dtype=jnp.int32),
        root_rank=root_rank,
        kept_visits=_root_visits(tree) if is_kept else None,
        node_value=algorithm.evaluator.node_value,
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
            tree = _store(tree, lanes, leaves, algorithm, now)
        is_terminal = ~leaves.legal.any(-1)
        value = jnp.where(is_terminal, 0, leaves.evaluation.value).astype(jnp.float32)
        tree = back_up(
            tree,
            lanes,
            value,
            algorithm.backup,
            tracks=algorithm.normalization.tracks,
            sampled=leaves.sampled,
        )
        if record is not None and steps is not None:
            rest = played_out(leaves.evaluation.playout, is_terminal)
            record = record.challenge(tree, lanes, rest, steps)
        return simulator.between_rounds(tree, now, started + leaves_a_round), path, record, key

    rounds = (num_simulations + leaves_a_round - 1) // leaves_a_round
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
    tree = trees.set_priors(tree, node, priors, everywhere)
    return update_unexpanded(tree, node, everywhere, algorithm, context)


def _store(tree: Tree, path: Path, leaves: Leaves, algorithm: Algorithm, context: Context) -> Tree:
    """Fills in the leaves that are unevaluated. Of several lanes at one leaf, the first writes."""
    node = path.leaf
    by_tree = node.reshape(tree.batch_size, -1)
    is_first = ~jnp.tril(by_tree[:, :, None] == by_tree[:, None], -1).any(-1).ravel()
    unevaluated = path.running & is_first & trees.is_unevaluated(tree, node)
    is_new = unevaluated & (read(tree.visits, node) == 0)
    live = leaves.legal.any(-1)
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
    return update_unexpanded(
        tree, node, unevaluated, algorithm, context._replace(seed=~context.seed)
    )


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
        leaves = leaves._replace(evaluation=Evaluation(leaves.evaluation.priors, guess))
        tree = _store(tree, path._replace(running=added), leaves, algorithm, now)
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
