"""The way from the root that each lane has taken."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from mcts_jax.search.tree import ROOT


class Path(NamedTuple):
    nodes: Int[Array, "D+1 M"]  # row 0 is the root; rows past `depth` are stale
    depth: Int[Array, " M"]
    leaf: Int[Array, " M"]  # the node at `depth`
    running: Bool[Array, " M"]  # false for finished games, and lanes past the budget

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

    def extend(self, nodes: Int[Array, " M"], where: Bool[Array, " M"]) -> Self:
        depth = self.depth + where.astype(jnp.int32)
        leaf = jnp.where(where, nodes, self.leaf)
        cell = depth * len(depth) + jnp.arange(len(depth), dtype=jnp.int32)
        flat = (
            self.nodes.ravel()
            .at[cell]
            .set(leaf, mode="promise_in_bounds", wrap_negative_indices=False)
        )
        return self._replace(nodes=flat.reshape(self.nodes.shape), depth=depth, leaf=leaf)

    def extend_lanes(
        self, lanes: Int[Array, " W"], nodes: Int[Array, " W"], where: Bool[Array, " W"]
    ) -> Self:
        """As `extend`, for a few lanes."""
        depth, lanes = self.depth[lanes] + 1, jnp.where(where, lanes, len(self.depth))
        return self._replace(
            nodes=self.nodes.at[depth, lanes].set(nodes, mode="drop"),
            depth=self.depth.at[lanes].set(depth, mode="drop"),
            leaf=self.leaf.at[lanes].set(nodes, mode="drop"),
        )

    def repeat(self, times: int) -> Self:
        return jax.tree.map(lambda field: jnp.repeat(field, times, axis=-1), self)
