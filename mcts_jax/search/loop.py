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
        kept_visits=tree.visits if is_kept else None,
        node_value=algorithm.node_value,
    )
    rank = (
        read(root_rank, jnp.maximum(tree.action, 0).T).T if is_kept else jnp.zeros_like(tree.value)
    )
    tree = tree.replace(statistics=tree.statistics | {ROOT_RANK: rank})
    tree = vary_together(tree if algorithm.reads_whole_arrays else as_rows(tree), (root, key))
    tree = initialize_root(tree, root, algorithm, context)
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
            tree, path = descend_and_expand(simulator, algorithm, tree, path, now, expand_key)
        else:
            tree, path = descend(tree, path, path.running, algorithm, now)
        if tree.in_flight is not None:
            tree = clear_virtual_loss(tree, path)

        lanes = path.repeat(leaves_a_round // descents)
        lanes = lanes._replace(running=lanes_running(started, leaves_a_round))
        lanes, leaves = simulator.expand(tree, lanes, expand_key)
        if not algorithm.expands_in_descent:
            tree, leaves = store(tree, lanes, leaves, algorithm, now)
        is_terminal = ~leaves.legal.any(-1)
        value = jnp.where(is_terminal, 0, leaves.evaluation.value).astype(jnp.float32)
        tree, path_score = back_up(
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
            record = record.challenge(lanes, path_score, rest, steps)
        return simulator.between_rounds(tree, now, started + leaves_a_round), path, record, key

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
