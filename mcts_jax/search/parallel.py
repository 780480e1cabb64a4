"""Ways to have many leaves in flight on one tree, to be evaluated in one batch."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mcts_jax._pytree import PyTree, require_range, static
from mcts_jax.search.edges import Edges


class Parallelism(PyTree):
    """`leaves` descents a round share a tree. Subclass this and write `steer` to make your own."""

    leaves: int = static(default=1)

    def __post_init__(self) -> None:
        require_range("leaves", self.leaves, 1)

    @property
    def trees(self) -> int:
        """Separate trees a root."""
        return 1

    @property
    def descents(self) -> int:
        """Separate descents a tree and round."""
        return self.leaves // self.trees

    def steer(self, edges: Edges, q: Float[Array, "S M"]) -> tuple[Edges, Float[Array, "S M"]]:
        """What selection should see instead, to keep it from the edges already in flight."""
        return edges, q


def _with_extra_visits(edges: Edges, extra: Float[Array, "S M"]) -> Edges:
    return edges.replace(
        visits=edges.visits + extra, node_visits=edges.node_visits + edges.total(extra)
    )


class UnobservedCounts(Parallelism):
    """WU-UCT (Liu et al.): simulations in flight count as visits, and values stay as they are."""

    def steer(self, edges: Edges, q: Float[Array, "S M"]) -> tuple[Edges, Float[Array, "S M"]]:
        return _with_extra_visits(edges, edges.in_flight), q


class RelativeVirtualLoss(Parallelism):
    """W simulations in flight count as visits, and cost weight · W · Q (Seify, Eq. 4.4)."""

    weight: float = 0.01

    def steer(self, edges: Edges, q: Float[Array, "S M"]) -> tuple[Edges, Float[Array, "S M"]]:
        loss = self.weight * edges.in_flight * jnp.abs(q)  # a loss even where Q is negative
        return _with_extra_visits(edges, edges.in_flight), q - loss


class VirtualLoss(Parallelism):
    """TreeP: each of O simulations in flight costs a fixed `loss`, in normalised units.

    Q becomes Q − O·loss, or with a pseudo-count n, (N·Q − O·loss) / (N + O·n).
    """

    loss: float = 1.0
    pseudo_count: float | None = None

    def steer(self, edges: Edges, q: Float[Array, "S M"]) -> tuple[Edges, Float[Array, "S M"]]:
        loss = self.loss * edges.in_flight
        if self.pseudo_count is None:
            return edges, q - loss
        extra = self.pseudo_count * edges.in_flight
        diluted = (edges.visits * q - loss) / jnp.maximum(edges.visits + extra, 1e-6)
        return _with_extra_visits(edges, extra), jnp.where(edges.in_flight > 0, diluted, q)


class LeafParallel(Parallelism):
    """LeafP: one descent a round, whose leaf is evaluated `leaves` times."""

    @property
    def descents(self) -> int:
        return 1


class RootParallel(Parallelism):
    """RootP: `leaves` separate trees share the budget, and their root statistics are pooled."""

    @property
    def trees(self) -> int:
        return self.leaves
