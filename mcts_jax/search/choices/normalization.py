"""Ways to bring Q-values of unknown range onto the scale of the exploration term."""

from typing import Any, ClassVar, Literal

import jax.numpy as jnp
from jaxtyping import Array, Float

from mcts_jax._base.pytree import PyTree, static
from mcts_jax.search.trees.edges import Edges

_LEAST_WEIGHT = (
    1e-25  # of a visited edge; far enough from 0 that its product with Q keeps its digits
)


class Normalization(PyTree):
    """Scales Q-values for selection. Subclass this and write `__call__` to make your own.

    Attributes:
        tracks: what `Edges.bounds` should hold the all-time range of, if anything: "returns" or
            "estimates".
    """

    tracks: ClassVar[Literal["returns", "estimates"] | None] = None

    def __call__(self, edges: Edges) -> Float[Array, "S M"]:
        """Scales the Q-values of one node in each of M lanes.

        Args:
            edges: its S slots.

        Returns:
            [S M] the values that selection adds its exploration term to.
        """
        raise NotImplementedError


def _scale(q: Array, low: Array, high: Array, otherwise: Array | float) -> Float[Array, "S M"]:
    """(q − low) / (high − low) where that range is not empty."""
    defined = high > low
    low, high = jnp.where(defined, low, 0), jnp.where(defined, high, 1)
    return jnp.where(defined, (q - low) / (high - low), otherwise)


def _range(low: Array, high: Array, epsilon: float | None) -> Float[Array, "1 M"]:
    """high − low, but at least `epsilon`, or else more than the rounding error of the two."""
    least: Any = epsilon
    if epsilon is None:
        least = jnp.maximum(1e-6 * jnp.maximum(abs(low), abs(high)), 1e-30)
    return jnp.maximum(high - low, least)


class NoNormalization(Normalization):
    """Q as it is, for games whose returns are already on the right scale."""

    def __call__(self, edges: Edges) -> Float[Array, "S M"]:
        return edges.q


class FixedBounds(Normalization):
    """(Q − low) / (high − low), with bounds known beforehand.

    Attributes:
        low: the lowest return.
        high: the highest return.
    """

    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        if all(isinstance(x, int | float) for x in (self.low, self.high)) and self.low > self.high:
            raise ValueError(f"low ({self.low}) must not be above high ({self.high})")

    def __call__(self, edges: Edges) -> Float[Array, "S M"]:
        return _scale(edges.q, jnp.asarray(self.low), jnp.asarray(self.high), 1.0)


class MaxMin(Normalization):
    """(Q − min Q) / (max Q − min Q) over a node's edges, or 1 if equal (Seify 2020, Eq. 4.3)."""

    def __call__(self, edges: Edges) -> Float[Array, "S M"]:
        return _scale(edges.q, edges.lowest(edges.q), edges.highest(edges.q), 1.0)


class GlobalBounds(Normalization):
    """Scales by the lowest and highest return seen anywhere in the tree; 1 until they differ."""

    tracks = "returns"

    def __call__(self, edges: Edges) -> Float[Array, "S M"]:
        assert edges.bounds is not None
        return _scale(edges.q, edges.bounds.tree_low, edges.bounds.tree_high, 1.0)


class _LocalBounds(Normalization):
    """A node's own bounds, or else the tree's; 1 until they differ."""

    def __call__(self, edges: Edges) -> Float[Array, "S M"]:
        assert edges.bounds is not None
        low, high, tree_low, tree_high = edges.bounds
        # An unvisited edge's Q is a guess from outside the bounds, which may be very close.
        q = edges.q
        local = _scale(q, low, high, _scale(q, tree_low, tree_high, 1.0))
        return jnp.where(edges.visited, local, jnp.clip(local, 0, 1))


class ReturnsSeen(_LocalBounds):
    """Scales by the lowest and highest return through a node's edges (Seify 2020, Eq. 4.2)."""

    tracks = "returns"


class SpaceLocal(_LocalBounds):
    """Scales by the lowest and highest Q that a node's edges have ever had (Vodopivec)."""

    tracks = "estimates"


class ParentAndSiblings(Normalization):
    """Scales by the node's value and its visited edges; unvisited edges get 0. mctx's default.

    Attributes:
        epsilon: the least range that is divided by; by default, a millionth of the values' size.
    """

    epsilon: float | None = None

    def __call__(self, edges: Edges) -> Float[Array, "S M"]:
        q = jnp.where(edges.visited, edges.q, edges.node_value)
        low = jnp.minimum(edges.lowest(q), edges.node_value)
        high = jnp.maximum(edges.highest(q), edges.node_value)
        return jnp.where(edges.visited, (q - low) / _range(low, high, self.epsilon), 0)


class CompletedQ(Normalization):
    """Max-min scaling of completed Q-values (Danihelka et al., Appendix D).

    An unvisited edge gets (estimate + N · Σ prior·Q / Σ prior) / (1 + N), over the visited edges.

    Attributes:
        mixed: if false, an unvisited edge gets the node's estimate alone.
        rescale: if false, the completed values are left on their own scale.
        epsilon: the least range that is divided by; by default, a millionth of the values' size.
    """

    mixed: bool = static(default=True)
    rescale: bool = static(default=True)
    epsilon: float | None = None

    def __call__(self, edges: Edges) -> Float[Array, "S M"]:
        completion = edges.estimate
        if self.mixed:
            weight = jnp.where(edges.visited, jnp.maximum(edges.prior, _LEAST_WEIGHT), 0)
            mean = edges.total(weight * edges.q) / jnp.maximum(edges.total(weight), _LEAST_WEIGHT)
            visits = edges.total(edges.visits)
            completion = (completion + visits * mean) / (visits + 1)
        q = jnp.where(edges.visited, edges.q, completion)
        if not self.rescale:
            return q
        # As in mctx, an illegal action counts as unvisited, and so widens the range.
        all_visited = edges.total(edges.visited.astype(q.dtype)) == edges.num_actions
        low = edges.lowest(jnp.where(edges.visited, edges.q, jnp.inf))
        high = edges.highest(jnp.where(edges.visited, edges.q, -jnp.inf))
        low = jnp.where(all_visited, low, jnp.minimum(low, completion))
        high = jnp.where(all_visited, high, jnp.maximum(high, completion))
        return (q - low) / _range(low, high, self.epsilon)
