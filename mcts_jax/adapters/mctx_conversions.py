"""Converts between our trees and normalisations and those of mctx.

Under `jit`, what the caller leaves unread of a tree is free.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mctx
from jaxtyping import Array, Float, Int

from mcts_jax.search.choices.gumbel import visit_scale
from mcts_jax.search.choices.normalization import (
    CompletedQ,
    FixedBounds,
    Normalization,
    ParentAndSiblings,
)
from mcts_jax.search.trees import tree as trees
from mcts_jax.search.trees.edges import Edges
from mcts_jax.search.trees.tree import NO_NODE, ROOT, Tree


class Latent(NamedTuple):
    """What a node of a learned model keeps as its state."""

    embedding: Any
    logits: Float[Array, "... A"]  # only to be handed back in `mctx.Tree`


def to_mctx(tree: Tree, *, dtype: Any, invalid_actions: Array, extra_data: Any) -> mctx.Tree:
    node = jnp.broadcast_to(jnp.arange(tree.capacity, dtype=jnp.int32), tree.parent.shape)
    parent = jnp.where(tree.parent == NO_NODE, tree.capacity, tree.parent)

    def by_edge(field: Array, empty: int = 0) -> Array:
        table = jnp.full(tree.untried.shape, empty, field.dtype)
        place = jax.vmap(lambda rows, at, x: rows.at[at].set(x, mode="drop"))
        return place(table, (parent, tree.action), field)

    value = tree.value.astype(dtype)
    return mctx.Tree(
        node_visits=tree.visits,
        raw_values=tree.estimate.astype(dtype),
        node_values=value,
        parents=tree.parent,
        action_from_parent=tree.action,
        children_index=by_edge(node, mctx.Tree.UNVISITED),
        children_prior_logits=tree.positions.logits,
        children_visits=by_edge(tree.visits),
        children_rewards=by_edge(tree.reward.astype(dtype)),
        children_discounts=by_edge(tree.discount.astype(dtype)),
        children_values=by_edge(value),
        embeddings=tree.positions.embedding,
        root_invalid_actions=invalid_actions,
        extra_data=extra_data,
    )


def from_mctx(tree: mctx.Tree) -> Tree:
    capacity = tree.parents.shape[1]
    edge = (jnp.maximum(tree.parents, ROOT), jnp.maximum(tree.action_from_parent, 0))

    def by_node(table: Float[Array, "B N A"]) -> Float[Array, "B N"]:
        return jax.vmap(lambda rows, at: rows[at])(table, edge).astype(jnp.float32)

    priors = jax.nn.softmax(tree.children_prior_logits.astype(jnp.float32))
    tried = tree.children_index != mctx.Tree.UNVISITED
    untried = trees.open_priors(priors, ~tried)
    width = min(tree.num_actions, capacity)
    return Tree(
        size=(tree.node_visits > 0).sum(1, dtype=jnp.int32),
        positions=Latent(tree.embeddings, tree.children_prior_logits),
        parent=tree.parents,
        action=tree.action_from_parent,
        prior=by_node(priors),
        reward=by_node(tree.children_rewards),
        discount=by_node(tree.children_discounts),
        visits=tree.node_visits,
        value=tree.node_values.astype(jnp.float32),
        estimate=tree.raw_values.astype(jnp.float32),
        num_children=tried.sum(-1, dtype=jnp.int32),
        children=jax.vmap(_children_by_age, (0, None))(tree.parents, width),
        untried=untried,
        unexpanded=trees.next_unexpanded(untried, untried),
    )


def _children_by_age(parent: Int[Array, " N"], width: int) -> Int[Array, "N K"]:
    index = jnp.arange(len(parent), dtype=jnp.int32)
    # A stable sort by parent puts siblings side by side, oldest first.
    family, node = jax.lax.sort((jnp.where(parent == NO_NODE, len(parent), parent), index))
    slot = index - jnp.searchsorted(family, family)
    children = jnp.full((len(parent), width), ROOT, jnp.int32)
    return children.at[family, slot].set(node, mode="drop")


class _ByMinMax(FixedBounds):
    def __call__(self, edges: Edges) -> Float[Array, "S M"]:
        return jnp.where(edges.visited, super().__call__(edges), 0)


class _ScaledCompletedQ(CompletedQ):
    value_scale: float
    visit_offset: float

    def __call__(self, edges: Edges) -> Float[Array, "S M"]:
        return visit_scale(edges, self.visit_offset, self.value_scale) * super().__call__(edges)


def as_normalization(qtransform: Callable[..., Any]) -> Normalization | None:
    """Our own normalisations pass through. None for a function that is not one of mctx's."""
    if isinstance(qtransform, Normalization):
        return qtransform
    function, given = qtransform, dict[str, Any]()
    while isinstance(function, functools.partial):
        given = function.keywords | given
        function = function.func
    if not any(function is known for known in _TRANSLATIONS):
        return None
    arguments = inspect.signature(function).bind("tree", "node_index", **given)
    arguments.apply_defaults()
    return _TRANSLATIONS[function](arguments.kwargs)


_TRANSLATIONS: dict[Any, Callable[[dict[str, Any]], Normalization]] = {
    mctx.qtransform_by_min_max: lambda options: _ByMinMax(
        low=options["min_value"], high=options["max_value"]
    ),
    mctx.qtransform_by_parent_and_siblings: lambda options: ParentAndSiblings(**options),
    mctx.qtransform_completed_by_mix_value: lambda options: _ScaledCompletedQ(
        value_scale=options["value_scale"],
        visit_offset=options["maxvisit_init"],
        rescale=options["rescale_values"],
        mixed=options["use_mixed_value"],
        epsilon=options["epsilon"],
    ),
}
