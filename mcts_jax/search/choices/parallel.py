"""Ways to have many leaves in flight on one tree, to be evaluated in one batch."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from mcts_jax._base.defaults import PARALLEL_SCHEMES
from mcts_jax._base.pytree import PyTree, require_range, static
from mcts_jax.search.trees.edges import Edges


class Parallelism(PyTree):
    """Several descents a round share a tree. Subclass this and write `steer` to make your own.

    Attributes:
        leaves: how many are in flight on a tree, and are then evaluated in one batch.
    """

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

    def _with_leaves(self, leaves: int) -> "Parallelism":
        """The base class keeps no descents apart, so it gives way to the usual scheme."""
        scheme = RelativeVirtualLoss() if type(self) is Parallelism else self
        return scheme.replace(leaves=leaves)

    def steer(self, edges: Edges, q: Float[Array, "S M"]) -> tuple[Edges, Float[Array, "S M"]]:
        """Keeps selection from the edges that are already in flight.

        Args:
            edges: S slots of one node in each of M lanes.
            q: [S M] their normalised values.

        Returns:
            The edges and the values [S M] that selection should see instead.
        """
        return edges, q


def _with_extra_visits(edges: Edges, extra: Float[Array, "S M"]) -> Edges:
    return edges.replace(
        visits=edges.visits + extra, node_visits=edges.node_visits + edges.total(extra)
    )


class UnobservedCounts(Parallelism):
    """WU-UCT (Liu et al. 2020): simulations in flight count as visits, and change no value."""

    def steer(self, edges: Edges, q: Float[Array, "S M"]) -> tuple[Edges, Float[Array, "S M"]]:
        return _with_extra_visits(edges, edges.in_flight), q


class RelativeVirtualLoss(Parallelism):
    """W simulations in flight count as visits, and cost weight·W·Q (Seify 2020, Eq. 4.4).

    Attributes:
        weight: the share of Q that each costs.
    """

    weight: float = 0.01

    def steer(self, edges: Edges, q: Float[Array, "S M"]) -> tuple[Edges, Float[Array, "S M"]]:
        loss = self.weight * edges.in_flight * jnp.abs(q)  # a loss even where Q is negative
        return _with_extra_visits(edges, edges.in_flight), q - loss


class VirtualLoss(Parallelism):
    """TreeP: each of O simulations in flight costs a fixed loss.

    Q becomes Q − O·loss, or with a pseudo-count n, (N·Q − O·loss) / (N + O·n).

    Attributes:
        loss: in normalised units.
        pseudo_count: n, the visits that each counts as; None for none.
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
    """`leaves` separate trees share the budget, and their root statistics are pooled.

    This is not the RootP of Liu et al. (2020), which divides the root's children among its workers.
    """

    @property
    def trees(self) -> int:
        return self.leaves


_IN_ORDER = (
    RelativeVirtualLoss(),
    UnobservedCounts(),
    VirtualLoss(),
    VirtualLoss(pseudo_count=1.0),
    LeafParallel(),
    RootParallel(),
)
SCHEMES = dict(zip(PARALLEL_SCHEMES, _IN_ORDER, strict=True))
