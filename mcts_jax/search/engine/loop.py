"""The one loop: descend, expand, evaluate, back up."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._base import noise
from mcts_jax._base.platforms import by_platform
from mcts_jax._base.pytree import any_lane, ceil_div, count_loop, vary_together, while_loop
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.engine import whole_tree
from mcts_jax.search.engine.backward import VALUE_REMAINDER, back_up, clear_virtual_loss
from mcts_jax.search.engine.best import BestSimulation, played_out
from mcts_jax.search.engine.descent import descend
from mcts_jax.search.engine.expansion import (
    add_solution,
    descend_and_expand,
    expand_first_lanes,
    initialize_root,
    store,
)
from mcts_jax.search.engine.simulator import Leaves, Simulator
from mcts_jax.search.moves.solution import Solution
from mcts_jax.search.trees.edges import ROOT_RANK, Context
from mcts_jax.search.trees.path import Path
from mcts_jax.search.trees.storage import read
from mcts_jax.search.trees.tree import Tree, with_rows

LOOP_STATISTICS = (ROOT_RANK, VALUE_REMAINDER)  # which a tree has only during a search
_SHORT_SEARCH = 256  # simulations; so few lose too little to rounding to pay for a remainder


class Search(NamedTuple):
    """A search that is under way. It can stop after any round, and go on as if it had not."""

    tree: Tree  # with `Rows`
    context: Context
    best: BestSimulation | None
    key: PRNGKeyArray
    rounds: Int[Array, ""]  # done so far


class _Carry(NamedTuple):
    tree: Tree
    path: Path
    ancestors: whole_tree.Ancestors  # empty if every platform walks
    best: BestSimulation | None
    key: PRNGKeyArray


def start(
    simulator: Simulator,
    algorithm: Algorithm,
    tree: Tree,
    root: Leaves,
    root_rank: Float[Array, "B A"],
    key: PRNGKeyArray,
    *,
    num_simulations: Int[Array, "*B"] | int,
    max_depth: int,
    is_kept: bool,
    depth_limit: Int[Array, "*B"] | None = None,
    known: Solution | None = None,
) -> Search:
    """Puts `root` into `tree`, which is empty unless `is_kept`.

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
        statistics=algorithm._statistics,
        has_bounded_rewards=simulator.has_bounded_rewards,
    )
    rank = (
        read(root_rank, jnp.maximum(tree.action, 0).T).T if is_kept else jnp.zeros_like(tree.value)
    )
    own_statistics = {ROOT_RANK: rank}
    if is_kept or not isinstance(num_simulations, int) or num_simulations > _SHORT_SEARCH:
        own_statistics[VALUE_REMAINDER] = jnp.zeros_like(tree.value)
    tree = tree.replace(statistics=tree.statistics | own_statistics)
    tree = vary_together(for_the_loop(tree, algorithm), (root, key))
    tree = initialize_root(simulator, tree, root, algorithm, context)
    if algorithm.transpositions:
        roots = Path.allocate(0, tree.batch_size)
        tree = simulator.link_transpositions(tree, roots, root.states, tree.size > 0)
    if known is not None:
        tree = add_solution(simulator, algorithm, tree, known, max_depth, context, key)
    best = None
    if simulator.solution_steps is not None:
        rest = played_out(root.evaluation.playout, context.num_legal == 0)
        best = BestSimulation.at_root(rest, max_depth)
    return Search(tree, context, best, key, rounds=jnp.int32(0))


def rounds_for(algorithm: Algorithm, simulations_a_tree: Any) -> Any:
    return ceil_div(simulations_a_tree, algorithm.parallelism.leaves // algorithm.parallelism.trees)


def run_rounds(
    simulator: Simulator,
    algorithm: Algorithm,
    search: Search,
    count: Int[Array, ""] | int,
    *,
    max_depth: int,
    loop_fn: Callable[..., Any] | None = None,
) -> Search:
    context, parallelism = search.context, algorithm.parallelism
    leaves_a_round = parallelism.leaves // parallelism.trees
    simulate = _simulate_in_parts if parallelism._calls_in_parts else _simulate
    ways = whole_tree.ways(simulator, algorithm, search.tree, context)

    def run_round(number: Array, carry: _Carry) -> _Carry:
        number += search.rounds
        started = number * leaves_a_round
        now = context._replace(seed=noise.fold_in(context.seed, number), simulation=started)
        due = jnp.where(context.num_legal > 0, context.num_simulations - started, 0)
        carry = simulate(simulator, algorithm, carry, now, due, ways)
        path = None if parallelism._calls_in_parts else carry.path
        tree = simulator.between_rounds(carry.tree, path, now, started + leaves_a_round)
        return carry._replace(tree=tree)

    path = Path.allocate(max_depth, search.tree.batch_size * parallelism.descents)
    repeat_rounds = count_loop if loop_fn is None else functools.partial(loop_fn, 0)
    ancestors = whole_tree.ancestors_in(search.tree) if any(ways.values()) else []
    start = _Carry(search.tree, path, ancestors, search.best, search.key)
    end = repeat_rounds(count, run_round, start)
    return Search(end.tree, context, end.best, end.key, search.rounds + count)


def _simulate(
    simulator: Simulator,
    algorithm: Algorithm,
    carry: _Carry,
    now: Context,
    due: Int[Array, " B"],
    ways: dict[str, bool],
) -> _Carry:
    """Runs a simulation in each lane of a tree, or in as many as it is `due`."""
    tree, path, ancestors, best, key = carry
    parallelism, steps = algorithm.parallelism, simulator.solution_steps
    leaves_a_tree = parallelism.leaves // parallelism.trees
    key, _, expand_key = jax.random.split(key, 3)  # as mctx does, so models draw alike

    def running(lanes: int) -> Bool[Array, " M"]:
        return (jnp.arange(lanes, dtype=jnp.int32)[None] < due[:, None]).ravel()

    path = simulator.set_off(tree, path.restart(running(parallelism.descents)))

    def find_leaves(at_once: bool) -> tuple[Tree, Path, Any]:
        if at_once:
            return whole_tree.descend(algorithm, tree, path, ancestors, now)
        if algorithm.expands_in_descent:
            return *descend_and_expand(simulator, algorithm, tree, path, now, expand_key), ancestors
        return *descend(simulator, algorithm, tree, path, path.running, now), ancestors

    tree, path, ancestors = by_platform(find_leaves, **ways)
    if tree.in_flight is not None:
        tree = clear_virtual_loss(tree, path)

    lanes = path.repeat(leaves_a_tree // parallelism.descents)
    lanes = lanes._replace(running=running(leaves_a_tree))
    if parallelism._calls_in_parts:
        leaves = expand_first_lanes(simulator, tree, lanes, due, expand_key)
    else:
        leaves = simulator.expand(tree, lanes, expand_key)
    if not algorithm.expands_in_descent:
        tree, leaves = store(simulator, tree, lanes, leaves, algorithm, now)

    def take_values(at_once: bool) -> tuple[Tree, Float[Array, " M"]]:
        if at_once:
            return whole_tree.back_up(algorithm, tree, lanes, ancestors, leaves.value, now)
        return back_up(
            tree,
            lanes,
            leaves.value,
            algorithm.backup,
            now,
            tracks=algorithm.normalization.tracks,
            sets_estimates=algorithm.expands_in_descent,
            may_cross=simulator.merges_across_depths,
        )

    tree, path_score = by_platform(take_values, **ways)
    if best is not None and steps is not None:
        rest = played_out(leaves.evaluation.playout, ~leaves.legal.any(-1))
        best = best.challenge(lanes, path_score, rest, steps)
    return _Carry(tree, path._replace(sample=None), ancestors, best, key)


def _simulate_in_parts(
    simulator: Simulator,
    algorithm: Algorithm,
    carry: _Carry,
    now: Context,
    due: Int[Array, " B"],
    ways: dict[str, bool],
) -> _Carry:
    """The same simulations, but only so many at a time as the parallelism allows."""
    parallelism = algorithm.parallelism
    due = jnp.minimum(due, parallelism.leaves)

    def run_part(state: tuple[Array, Array, _Carry]) -> tuple[Array, Array, _Carry]:
        number, done, carry = state
        allowed = parallelism._most_in_call(algorithm.selection, now, now.simulation + done)
        count = jnp.clip(due - done, 0, allowed)
        here = now._replace(seed=noise.fold_in(~now.seed, number))
        after = _simulate(simulator, algorithm, carry, here, count, ways)
        # Under `vmap`, a search that is only waiting for the others must keep its key.
        key = jnp.where((count > 0).any(), after.key, carry.key)
        return number + 1, done + count, after._replace(key=key)

    start = (jnp.int32(0), jnp.zeros_like(due), carry)
    return while_loop(lambda state: any_lane(state[1] < due), run_part, start)[2]


def for_the_loop(tree: Tree, algorithm: Algorithm) -> Tree:
    return tree if algorithm._reads_whole_arrays else with_rows(tree)
