"""The way from the root that each lane has taken."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from mcts_jax._base.platforms import cpu_or_accelerator, may_be_sharded
from mcts_jax._base.pytree import grouped, repeat, ungrouped
from mcts_jax.environment import States
from mcts_jax.search.trees.storage import read, write
from mcts_jax.search.trees.tree import ROOT


class Sample(NamedTuple):
    """What chance has dealt each lane on this occasion."""

    positions: States  # [M ...] after its last move
    discount: Float[Array, " M"]  # of that move


class Path(NamedTuple):
    nodes: Int[Array, "D+1 M"]  # row 0 is the root; rows past `depth` are stale
    depth: Int[Array, " M"]
    leaf: Int[Array, " M"]  # the node at `depth`
    running: Bool[Array, " M"]  # false for finished games, and lanes past the budget
    sample: Sample | None = None  # in a game of chance

    @classmethod
    def allocate(cls, max_depth: int, lanes: int) -> Self:
        zeros = jnp.zeros(lanes, jnp.int32)
        return cls(jnp.full((max_depth + 1, lanes), ROOT, jnp.int32), zeros, zeros, zeros > 0)

    @property
    def max_depth(self) -> int:
        return len(self.nodes) - 1

    def restart(self, running: Bool[Array, " M"]) -> Self:
        zeros = jnp.zeros_like(self.depth)
        return self._replace(depth=zeros, leaf=zeros + ROOT, running=running)

    def at_level(self, level: Int[Array, ""]) -> Int[Array, " M"]:
        return lax.dynamic_index_in_dim(
            self.nodes, level, keepdims=False, allow_negative_indices=False
        )

    def extend(
        self, nodes: Int[Array, " M"], where: Bool[Array, " M"], level: Array | None = None
    ) -> Self:
        """For one lane a tree. `level` is the new depth, if just those in `where` reach it."""
        if level is None:
            return self.extend_lanes(jnp.zeros((len(nodes), 1), jnp.int32), nodes, where)
        leaf = jnp.where(where, nodes, self.leaf)
        rows = lax.dynamic_update_slice_in_dim(
            self.nodes, leaf[None], level, 0, allow_negative_indices=False
        )
        return self._replace(nodes=rows, depth=self.depth + where.astype(jnp.int32), leaf=leaf)

    def of_lanes(self, lanes: Int[Array, "B W"]) -> tuple[Int[Array, " B*W"], Int[Array, " B*W"]]:
        """The depth and the leaf of a few lanes of each tree, numbered within it."""
        by_tree = (len(lanes), -1)
        return read((self.depth.reshape(by_tree), self.leaf.reshape(by_tree)), lanes.ravel())

    def extend_lanes(
        self, lanes: Int[Array, "B W"], nodes: Int[Array, " B*W"], where: Bool[Array, " B*W"]
    ) -> Self:
        """As `extend`, for those few."""
        batch, depth = len(lanes), self.of_lanes(lanes)[0] + 1
        ends = tuple(x.reshape(batch, -1) for x in (self.depth, self.leaf))
        ends = write(ends, lanes.ravel(), (depth, nodes), where)
        level = jnp.where(where, depth, len(self.nodes)).reshape(lanes.shape)
        by_tree, nodes = self.nodes.reshape(len(self.nodes), batch, -1), nodes.reshape(batch, -1)

        def tree_by_tree() -> Array:
            place = jax.vmap(lambda tree, at, x: tree.at[at].set(x, mode="drop"), (1, 0, 0), 1)
            return place(by_tree, (level, lanes), nodes)

        def at_once() -> Array:  # which saves a CPU from transposing all paths
            return by_tree.at[level, jnp.arange(batch)[:, None], lanes].set(nodes, mode="drop")

        rows = cpu_or_accelerator(tree_by_tree if may_be_sharded(nodes) else at_once, tree_by_tree)
        return self._replace(
            nodes=rows.reshape(self.nodes.shape), depth=ends[0].ravel(), leaf=ends[1].ravel()
        )

    def first_lanes(self, trees: int, count: int) -> Self:
        """So many of each tree's."""

        def of_each_tree(lanes: Array) -> Array:
            return ungrouped(grouped(lanes, trees)[:, :count])

        first = jax.tree.map(of_each_tree, self._replace(nodes=self.nodes.T))
        return first._replace(nodes=first.nodes.T)

    def repeat(self, times: int) -> Self:
        repeated = jax.tree.map(lambda x: jnp.repeat(x, times, axis=-1), self._replace(sample=None))
        return repeated._replace(sample=repeat(self.sample, times))
