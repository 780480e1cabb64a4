"""Finds the node that already holds a state, in a hash table with a bucket for each node.

The nodes of a bucket form a chain, from the youngest to the oldest.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from mcts_jax import environment
from mcts_jax._base.hashing import are_identical, state_hash
from mcts_jax._base.pytree import while_loop
from mcts_jax.environment import Environment, States, batched
from mcts_jax.search.trees.storage import read, write
from mcts_jax.search.trees.tree import NO_NODE, ROOT, Tree, states_at

# The last two hold a node's number plus one, so that a new tree's zeros mean no node.
_STATE_ID, _YOUNGEST, _OLDER = "state_id", "youngest_in_bucket", "older_in_bucket"
STATISTICS: dict[str, Any] = {_STATE_ID: jnp.uint32, _YOUNGEST: jnp.int32, _OLDER: jnp.int32}


def link(
    env: Environment,
    tree: Tree,
    nodes: Int[Array, " B"],
    states: States,
    steps_left: Int[Array, " B"],
    is_new: Bool[Array, " B"],
) -> Tree:
    """Points each new node to the first that holds its state, or else enters it in the table."""
    ids, youngest, older = (tree.statistics[name] for name in (_STATE_ID, _YOUNGEST, _OLDER))
    sought = batched.identities(env, states)
    # What a state is worth depends on the moves left, unless its game says otherwise.
    has_own_ids = environment.optional(env).state_id is not None
    own_id = state_hash((sought, steps_left > 0 if has_own_ids else steps_left)).address
    bucket = (own_id % jnp.uint32(tree.capacity)).astype(jnp.int32)

    def is_another(node: Int[Array, " B"]) -> Bool[Array, " B"]:
        return (node != NO_NODE) & (read(ids, jnp.maximum(node, ROOT)) != own_id)

    def follow_chain(node: Int[Array, " B"]) -> Int[Array, " B"]:
        following = jnp.minimum(read(older, jnp.maximum(node, ROOT)), node) - 1
        return jnp.where(is_another(node), following, node)

    head = read(youngest, bucket)
    found = while_loop(lambda node: is_another(node).any(), follow_chain, head - 1, like=own_id)
    held = batched.identities(env, states_at(tree, jnp.maximum(found, ROOT)))
    is_known = (found != NO_NODE) & (found <= nodes) & are_identical(held, sought)

    is_entered = is_new & ~is_known
    older = write(older, nodes, head, is_entered)
    is_entered &= read(older, nodes) >= 0  # always so, but it orders the writes after the reads
    table = {
        _STATE_ID: write(ids, nodes, own_id, is_entered),
        _YOUNGEST: write(youngest, bucket, nodes + 1, is_entered),
        _OLDER: older,
    }
    canonical = write(tree.canonical, nodes, found, is_new & is_known)
    return tree.replace(canonical=canonical, statistics=tree.statistics | table)
