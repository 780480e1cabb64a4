"""mctx's q-transforms, as our normalisations."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import mctx
from jaxtyping import Array, Float

from mcts_jax.search.choices.gumbel import visit_scale
from mcts_jax.search.choices.normalization import (
    CompletedQ,
    FixedBounds,
    Normalization,
    ParentAndSiblings,
)
from mcts_jax.search.trees.edges import Edges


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
