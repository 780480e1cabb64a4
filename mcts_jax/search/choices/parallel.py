"""Ways to have many leaves in flight on one tree, to be evaluated in one batch."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax._base.pytree import PyTree, require_range, static
from mcts_jax.search.choices.gumbel import Gumbel, rest_of_round
from mcts_jax.search.trees.edges import Context, Edges


class Parallelism(PyTree):
    """Several descents a round share a tree. Subclass this and write `steer` to make your own.

    Attributes:
        leaves: how many are in flight on a tree, and are then evaluated in one batch.
    """

    leaves: int = static(default=1)

    _calls_in_parts: ClassVar = False  # whether a round's leaves may need several calls
    divides_root: ClassVar = False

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

    def _check_selection(self, selection: Any) -> None:
        """Refuses a selection rule that it cannot work with."""

    def _most_in_call(self, selection: Any, context: Context, started: Array) -> Int[Array, " B"]:
        """How many of each tree's next simulations may share a call, if it `_calls_in_parts`."""
        raise NotImplementedError

    def root_shares(self, legal: Bool[Array, "B A"]) -> Float[Array, "B A"]:
        """How each tree divides its simulations among the root's moves, if it `divides_root`."""
        raise NotImplementedError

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


class HalvingRounds(UnobservedCounts):
    """For `Gumbel`: the simulations of one round of sequential halving share a call.

    They go to different root actions, so none of them could have learnt from another. The calls
    shrink as the actions are halved: 32 simulations take calls of 16, 8, 4 and 4 leaves a root.
    The evaluator is compiled for each of these sizes.

    Attributes:
        leaves: the most that a root has in one call.
    """

    leaves: int = static(default=16)

    _calls_in_parts: ClassVar = True

    def _check_selection(self, selection: Any) -> None:
        if not isinstance(selection, Gumbel):
            raise ValueError(
                f"HalvingRounds needs Gumbel selection, not {type(selection).__name__}"
            )

    def _most_in_call(self, selection: Any, context: Context, started: Array) -> Int[Array, " B"]:
        most = selection.max_considered
        considered = jnp.minimum(context.num_legal, most)
        rest = rest_of_round(started, considered, context.num_simulations, most)
        # A root with one move has no choice to spoil, and the others would wait for its calls.
        return jnp.where(considered > 1, rest, self.leaves)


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
        loss: the size of the virtual loss, in normalised units.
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
    """`leaves` separate trees share the budget, and their root statistics are pooled."""

    @property
    def trees(self) -> int:
        return self.leaves


class DividedRoot(RootParallel):
    """RootP (Liu et al. 2020, Algorithm 6): the root's children are divided among `leaves` workers.

    Each child gets an equal part of the budget, and each worker searches its own children in a
    tree of its own. Visits then tell nothing, so the move of highest value is played.
    """

    divides_root: ClassVar = True

    def root_shares(self, legal: Bool[Array, "B A"]) -> Float[Array, "B A"]:
        """The children and the workers each cut one line evenly. A share is where two overlap."""
        children = jnp.maximum(legal.sum(1, keepdims=True), 1)
        child, worker = jnp.cumsum(legal, axis=1) - 1, jnp.arange(len(legal))[:, None] % self.leaves
        start = jnp.maximum(child * self.leaves, worker * children)
        end = jnp.minimum((child + 1) * self.leaves, (worker + 1) * children)
        return (legal * jnp.maximum(end - start, 0) / children).astype(jnp.float32)


SCHEMES = {
    "relative-loss": RelativeVirtualLoss(),
    "wu-uct": UnobservedCounts(),
    "tree": VirtualLoss(),
    "tree-counts": VirtualLoss(pseudo_count=1.0),
    "leaf": LeafParallel(),
    "root": RootParallel(),
    "root-p": DividedRoot(),
}
