"""Searches a batch of positions."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._pytree import repeat, require_range, vary_together
from mcts_jax.conformance import check_players
from mcts_jax.environment import Environment, States
from mcts_jax.search import chance_simulator, duplicates, loop, returns
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.backup import Backup, MaxBackup
from mcts_jax.search.chance import Chance
from mcts_jax.search.chance_simulator import ChanceSimulator
from mcts_jax.search.edges import SOLVED
from mcts_jax.search.game_simulator import STATE_ID, GameSimulator
from mcts_jax.search.look_ahead import moves_kept
from mcts_jax.search.result import SearchResult, conclude
from mcts_jax.search.solution import Solution
from mcts_jax.search.tree import NO_ACTION, ROOT, Bounds, KeptMoves, Tree, empty_tree

_MOST_NODES_A_SIMULATION = 32  # when sizing a tree by default


def run_search(
    env: Environment,
    states: States,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    *,
    num_simulations: int | Int[Array, ""],
    max_nodes: int | None = None,
    tree: Tree | None = None,
    solution: Solution | None = None,
    steps_left: int | Int[Array, " B"] | None = None,
) -> SearchResult:
    """Searches from each of B states, as one XLA program.

    Args:
        env: the game.
        states: [B ...] its positions.
        key: one key for the whole batch.
        algorithm: see `mcts_jax.algorithms`.
        num_simulations: for each root. It may be traced if `max_nodes` or `tree` is given.
        max_nodes: the size of each tree; by default, enough. A full tree stops growing, and its
            simulations go on from the leaves that it has.
        tree: what `subtree` kept of the last search, in place of an empty tree.
        solution: a known game from each root. Its moves become nodes before the search begins.
        steps_left: moves from each root until the horizon ends the game; by default `max_steps`.

    Returns:
        For each root the move to play, the statistics behind it, and the best solution seen.
    """
    check_combination(env, algorithm, is_kept=tree is not None)
    check_batched(env, states)
    if solution is not None:
        algorithm = algorithm.replace(add_best_solution=True)
        check_combination(env, algorithm, is_kept=False)
    capacity = tree.capacity if tree else game_capacity(env, algorithm, num_simulations, max_nodes)
    require_range("steps_left", steps_left, 0)
    steps_left = env.max_steps if steps_left is None else steps_left
    return _run_search(
        env, states, key, algorithm, num_simulations, capacity, tree, solution, steps_left
    )


@functools.partial(jax.jit, static_argnames=("env", "capacity"))
def _run_search(
    env: Environment,
    states: States,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    num_simulations: Int[Array, ""],
    capacity: int,
    kept: Tree | None,
    known: Solution | None,
    steps_left: Int[Array, "*B"],
) -> SearchResult:
    states, key = vary_together((states, key), (algorithm, kept, known, steps_left))
    chance_key, root_key, noise_key, search_key = jax.random.split(key, 4)
    num_trees = algorithm.parallelism.trees
    steps_left = jnp.broadcast_to(steps_left, environment.batch_size(states)).astype(jnp.int32)
    steps_left = repeat(jnp.minimum(steps_left, env.max_steps), num_trees)
    tree = kept or new_tree(env, states, algorithm, capacity)
    states = environment.reseed_all(env, repeat(states, num_trees), chance_key)
    simulator = GameSimulator(env, algorithm, steps_left)
    if environment.is_stochastic(env):
        simulator = ChanceSimulator(env, algorithm, steps_left, jax.random.fold_in(search_key, 0))
        tree = simulator.keep_outcomes(tree, states) if kept else tree

    root = simulator.evaluate(states, steps_left, root_key)
    tree, priors = algorithm.evaluator.refine_root(
        env, tree, states, root.evaluation.priors, algorithm.backup
    )
    priors, root_rank = algorithm.selection.prepare_root(priors, root.legal, noise_key)

    levels = nodes_a_move(env)
    most_moves = min(algorithm.max_depth or capacity, -(-(capacity - 1) // levels), env.max_steps)
    search = loop.search(
        simulator,
        algorithm,
        tree,
        root._replace(evaluation=root.evaluation._replace(priors=priors)),
        root_rank,
        search_key,
        num_simulations=(num_simulations + num_trees - 1) // num_trees,
        max_depth=levels * most_moves,
        depth_limit=levels * steps_left,
        is_kept=kept is not None or known is not None,
        known=known and repeat(known, num_trees),
    )
    return conclude(search, algorithm, known)


def new_tree(env: Environment, states: States, algorithm: Algorithm, capacity: int) -> Tree:
    most, look = environment.max_legal_actions(env), algorithm.evaluator.look_ahead
    if look and (look.keep or look.candidates):
        draws = 2 if look.candidates else 1  # a kept node draws anew when it becomes the root
        most = min(draws * moves_kept(look, env) + algorithm.add_best_solution, most)
    if environment.is_stochastic(env):
        most = max(most, algorithm.chance.max_outcomes)
    tree = empty_tree(
        repeat(states, algorithm.parallelism.trees),
        capacity=capacity,
        num_actions=env.num_actions,
        max_children=most,
    )
    if look is not None:
        shape = (*tree.value.shape, moves_kept(look, env))
        moves = KeptMoves(jnp.full(shape, NO_ACTION, jnp.int32), jnp.zeros(shape, jnp.float32))
        tree = tree.replace(moves=moves)
    further = chance_simulator.STATISTICS if environment.is_stochastic(env) else {}
    return with_optional_fields(tree, algorithm, **further)


def tree_shapes(env: Environment, states: States, algorithm: Algorithm, capacity: int) -> Tree:
    return jax.eval_shape(lambda roots: new_tree(env, roots, algorithm, capacity), states)


def with_optional_fields(tree: Tree, algorithm: Algorithm, **further: Any) -> Tree:
    """Adds, empty, the fields that only some algorithms use, and `further` statistics by dtype."""
    if algorithm.normalization.tracks:
        low = jnp.full_like(tree.value, jnp.inf)
        tree = tree.replace(bounds=Bounds(low, -low, low[:, ROOT], -low[:, ROOT]))
    if algorithm.parallelism.descents > 1:
        tree = tree.replace(in_flight=jnp.zeros_like(tree.visits))
    if algorithm.transpositions:
        own = jnp.arange(tree.capacity, dtype=jnp.int32)
        tree = tree.replace(canonical=jnp.broadcast_to(own, tree.visits.shape))
        further[STATE_ID] = jnp.uint32
    dtypes = _statistics(algorithm) | further
    statistics = {name: jnp.zeros_like(tree.value, dtype) for name, dtype in dtypes.items()}
    if algorithm.drop_duplicates:
        statistics |= duplicates.empty_statistics(tree)
    return tree.replace(statistics=statistics)


def _statistics(algorithm: Algorithm) -> dict[str, Any]:
    choices = (algorithm.selection, algorithm.evaluator, algorithm.backup)
    return {name: dtype for choice in choices for name, dtype in choice.statistics.items()}


def nodes_a_move(env: Environment) -> int:
    return 2 if environment.is_stochastic(env) else 1


def game_capacity(
    env: Environment, algorithm: Algorithm, num_simulations: int | Array, max_nodes: int | None
) -> int:
    """`tree_capacity`, and by default room for chance nodes and for a solution that is added."""
    capacity = tree_capacity(algorithm, num_simulations, max_nodes)
    if max_nodes is not None:
        return capacity
    return 1 + (capacity - 1) * nodes_a_move(env) + env.max_steps * algorithm.add_best_solution


def tree_capacity(algorithm: Algorithm, num_simulations: int | Array, max_nodes: int | None) -> int:
    """`max_nodes`, or by default room for a search, and for as much again if trees are kept."""
    require_range("num_simulations", num_simulations, 0)
    require_range("max_nodes", max_nodes, 2)
    if max_nodes is not None:
        return max_nodes
    if isinstance(num_simulations, jax.core.Tracer):
        raise ValueError("a traced num_simulations needs max_nodes, to size the tree")
    each = min(algorithm.new_nodes or _MOST_NODES_A_SIMULATION, _MOST_NODES_A_SIMULATION)
    # An edge into a known state takes a node too.
    each *= 2 if algorithm.transpositions or algorithm.keep_tree else 1
    return 1 + each * max(-(-int(num_simulations) // algorithm.parallelism.trees), 1)


def check_combination(env: Environment, algorithm: Algorithm, *, is_kept: bool) -> None:
    """Refuses the few choices that have no meaning together."""
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"expected an Algorithm, such as algorithms.mcts(), not {algorithm!r}")
    if not isinstance(algorithm.chance, Chance):
        raise TypeError(f"chance must be ClosedLoop() or OpenLoop(), not {algorithm.chance!r}")
    revisits, evaluator = algorithm.evaluator.revisits_nodes, type(algorithm.evaluator).__name__
    if algorithm.expands_in_descent and (algorithm.parallelism.descents > 1 or revisits):
        obstacle = evaluator if revisits else "several descents on one tree"
        raise ValueError(f"transpositions and new_nodes other than 1 exclude {obstacle}")
    if algorithm.drop_duplicates and algorithm.evaluator.look_ahead is None:
        raise ValueError("drop_duplicates needs an evaluator whose network is a LookAhead")
    if algorithm.transpositions and (algorithm.drop_duplicates or algorithm.add_best_solution):
        raise ValueError("transpositions exclude drop_duplicates and add_best_solution")
    for_solutions = {
        "drop_duplicates": algorithm.drop_duplicates,
        "add_best_solution": algorithm.add_best_solution,
        "restarts": algorithm.restarts,
        "a rule that reads the highest return": returns.HIGHEST in _statistics(algorithm),
    }
    for name, is_on in for_solutions.items():
        if is_on and not environment.has_solutions(env):
            raise ValueError(f"{name} needs a game for one player, without chance")
    if not environment.is_stochastic(env):
        return
    if SOLVED in _statistics(algorithm):
        raise ValueError("MaxBackup needs a game without chance")
    if not algorithm.chance._knows_states and (algorithm.transpositions or revisits or is_kept):
        obstacle = evaluator if revisits else "transpositions or a kept tree"
        raise ValueError(f"in open-loop search a node has no one state: it cannot have {obstacle}")


def fitted_to(env: Environment, algorithm: Algorithm) -> Algorithm:
    """A named algorithm, without what a game does not allow."""
    if not environment.has_solutions(env):
        algorithm = algorithm.replace(drop_duplicates=False)
    if environment.is_stochastic(env) and isinstance(algorithm.backup, MaxBackup):
        algorithm = algorithm.replace(backup=Backup(discount=algorithm.backup.discount))
    return algorithm


@functools.lru_cache(maxsize=64)
def _state_arrays(env: Environment) -> list[jax.ShapeDtypeStruct]:
    return jax.tree.leaves(jax.eval_shape(lambda: env.init(jax.random.key(0))))


def check_batched(env: Environment, states: States) -> None:
    if not isinstance(env, Hashable):
        raise TypeError(f"{type(env).__name__} must be hashable: make it a frozen dataclass")
    one = _state_arrays(env)
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(states)]
    if not shapes or not shapes[0] or shapes != [(shapes[0][0], *leaf.shape) for leaf in one]:
        raise ValueError(
            f"states must be a batch of this game's states, whose arrays have the shapes "
            f"{[leaf.shape for leaf in one]} after a leading batch axis; got {shapes}"
        )
    check_players(env)
