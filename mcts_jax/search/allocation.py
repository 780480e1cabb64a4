"""Empty trees, with the fields and the size that a search needs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcts_jax import environment
from mcts_jax._base.pytree import ceil_div, repeat, require_range
from mcts_jax.environment import Environment, States
from mcts_jax.environment.instance import instance_of, without_instance
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.choices.choice import Statistic
from mcts_jax.search.engine import chance_simulator, repeats
from mcts_jax.search.moves.look_ahead import moves_kept
from mcts_jax.search.trees.tree import NO_ACTION, ROOT, Bounds, KeptMoves, Tree, blank_tree

_MOST_NODES_A_SIMULATION = 32  # when sizing a tree by default


def new_tree(env: Environment, states: States, algorithm: Algorithm, capacity: int) -> Tree:
    most, look = environment.max_legal_actions(env), algorithm.evaluator.look_ahead
    if look and (look.keep or look.candidates):
        draws = 2 if look.candidates else 1  # a kept node draws anew when it becomes the root
        most = min(draws * moves_kept(look, env) + algorithm.add_best_solution, most)
    if environment.is_stochastic(env):
        most = max(most, algorithm.chance.max_outcomes)
    roots = repeat(states, algorithm.parallelism.trees)
    tree = blank_tree(
        without_instance(env, roots),
        capacity=capacity,
        num_actions=env.num_actions,
        max_children=most,
    )
    tree = tree.replace(instance=instance_of(env, roots), steps_left=jnp.zeros_like(tree.size))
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
        further |= repeats.STATISTICS
    declared = algorithm._statistics | further
    dtypes = {name: jnp.float32 if isinstance(x, Statistic) else x for name, x in declared.items()}
    statistics = {name: jnp.zeros_like(tree.value, dtype) for name, dtype in dtypes.items()}
    if algorithm.drop_duplicates:
        statistics |= repeats.empty_statistics(tree)
    return tree.replace(statistics=statistics)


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
    most = int(np.asarray(num_simulations).max())
    return 1 + each * max(ceil_div(most, algorithm.parallelism.trees), 1)
