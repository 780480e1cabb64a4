"""Fits a tree that the caller has kept to the search that it is given to."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from mcts_jax._base.hashing import are_identical
from mcts_jax._base.pytree import any_lane, repeat, select, update_if
from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.instance import instance_of
from mcts_jax.search.trees.subtree import subtree_below
from mcts_jax.search.trees.tree import ROOT, Tree, is_chance, states_at


def only_of(env: Environment, tree: Tree, states: States, steps_left: Int[Array, " trees"]) -> Tree:
    """Empties each tree that is of another position, or that reaches past the horizon."""
    states = repeat(states, tree.batch_size // len(jax.tree.leaves(states)[0]))
    root = jnp.full(tree.batch_size, ROOT, jnp.int32)
    held = batched.identities(env, states_at(tree, root))
    # Below a chance node, the search itself looks for the position.
    is_right = is_chance(tree, root) | are_identical(held, batched.identities(env, states))
    is_right &= are_identical(tree.instance, instance_of(env, states))
    is_right &= tree.steps_left is None or tree.steps_left <= steps_left
    is_right |= tree.size == 0

    def empty_the_others(tree: Tree) -> Tree:
        return select(is_right, tree, subtree_below(tree, jnp.zeros(tree.visits.shape, bool)))

    return update_if(any_lane(~is_right), empty_the_others, tree)


def resized(tree: Tree, like: Tree) -> Tree:
    """With the capacity of `like`. Where that is smaller, the youngest nodes go."""
    old, new = tree.capacity, like.capacity

    def with_rows(tree: Tree) -> Tree:
        def of_new_length(field: Array) -> Array:
            return field[:, jnp.minimum(jnp.arange(new), old - 1)] if field.ndim > 1 else field

        rows = jax.tree.map(of_new_length, tree.replace(instance=None))
        more_children = max(like.children.shape[2] - tree.children.shape[2], 0)
        children = jnp.pad(rows.children, ((0, 0), (0, 0), (0, more_children)))
        return rows.replace(instance=tree.instance, children=children)

    def tidied(tree: Tree) -> Tree:
        is_root = jnp.broadcast_to(jnp.arange(tree.capacity) == ROOT, tree.visits.shape)
        return subtree_below(tree, is_root, room=tree.capacity - new)

    return tidied(with_rows(tree)) if new > old else with_rows(tidied(tree))
