"""The one loop: descend, expand, evaluate, back up."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._pytree import count_loop, vary_together
from mcts_jax.search import noise
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.backup import back_up, clear_virtual_loss
from mcts_jax.search.descent import descend
from mcts_jax.search.edges import ROOT_RANK, Context
from mcts_jax.search.expansion import add_solution, descend_and_expand, initialize_root, store
from mcts_jax.search.path import Path
from mcts_jax.search.simulator import Leaves, Simulator
from mcts_jax.search.solution import Record, Solution, played_out
from mcts_jax.search.storage import as_rows, read
from mcts_jax.search.tree import Tree


class Search(NamedTuple):
    tree: Tree  # with `Rows`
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
    depth_limit: Int[Array, "*B"] | None = None,
    known: Solution | None = None,
    loop_fn: Callable[..., Any] | None = None,
) -> Search:
    """Puts `root` into `tree`, which is empty unless `is_kept`, and runs the simulations.

    The moves of a `known` solution become nodes first. `depth_limit` may lower `max_depth`, and
    may be traced.
    """
    limit = max_depth if depth_limit is None else jnp.minimum(depth_limit, max_depth)
    context = Context(
        seed=noise.seed_from(key),
        simulation=jnp.int32(0),
        num_simulations=jnp.asarray(num_simulations, jnp.int32),
        num_legal=root.legal.sum(-1, dtype=jnp.int32),
        max_depth=jnp.broadcast_to(limit, tree.batch_size).astype(jnp.int32),
        root_rank=root_rank,
        kept_visits=tree.visits if is_kept else None,
        node_value=algorithm.node_value,
    )
    rank = (
        read(root_rank, jnp.maximum(tree.action, 0).T).T if is_kept else jnp.zeros_like(tree.value)
    )
    tree = tree.replace(statistics=tree.statistics | {ROOT_RANK: rank})
    tree = vary_together(tree if algorithm._reads_whole_arrays else as_rows(tree), (root, key))
    tree = initialize_root(tree, root, algorithm, context)
    if algorithm.transpositions:
        roots = Path.allocate(0, tree.batch_size)
        tree = simulator.link_transpositions(tree, roots, root.states, tree.size > 0)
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

        path = simulator.set_off(tree, path.restart(lanes_running(started, descents)))
        if algorithm.expands_in_descent:
            tree, path = descend_and_expand(simulator, algorithm, tree, path, now, expand_key)
        else:
            tree, path = descend(simulator, algorithm, tree, path, path.running, now)
        if tree.in_flight is not None:
            tree = clear_virtual_loss(tree, path)

        lanes = path.repeat(leaves_a_round // descents)
        lanes = lanes._replace(running=lanes_running(started, leaves_a_round))
        leaves = simulator.expand(tree, lanes, expand_key)
        if not algorithm.expands_in_descent:
            tree, leaves = store(tree, lanes, leaves, algorithm, now)
        tree, path_score = back_up(
            tree,
            lanes,
            leaves.value,
            algorithm.backup,
            now,
            tracks=algorithm.normalization.tracks,
            sets_estimates=algorithm.expands_in_descent,
        )
        if record is not None and steps is not None:
            rest = played_out(leaves.evaluation.playout, ~leaves.legal.any(-1))
            record = record.challenge(lanes, path_score, rest, steps)
        tree = simulator.between_rounds(tree, now, started + leaves_a_round)
        return tree, path._replace(sample=None), record, key

    rounds = (num_simulations + leaves_a_round - 1) // leaves_a_round
    if known is not None:
        tree = add_solution(simulator, algorithm, tree, known, max_depth, context, key)
    path = Path.allocate(max_depth, tree.batch_size * descents)
    repeat_rounds = count_loop if loop_fn is None else functools.partial(loop_fn, 0)
    tree, _, record, _ = repeat_rounds(rounds, run_round, (tree, path, record, key))
    tree = tree.replace(statistics={x: y for x, y in tree.statistics.items() if x != ROOT_RANK})
    return Search(
        tree, context, None if record is None or steps is None else record.solution(tree, steps)
    )
