"""Loop conditions that stay shared under `jax.vmap`.

A loop whose condition differs along a mapped axis selects over its whole carry at every turn, and a
search's carry is its tree. Our loops already leave the finished members of a batch alone. So they
can run until the last member of all mapped batches has finished, and give the same results.
"""

from typing import Any

import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int


def any_lane(flags: Bool[Array, "*lanes"] | bool) -> Bool[Array, ""]:
    return _across_maps(jnp.any(flags))


def most_of_any_lane(counts: Int[Array, "*lanes"]) -> Int[Array, ""]:
    return _across_maps(jnp.max(counts))


@custom_vmap
def _across_maps(scalar: Array) -> Array:
    return scalar


@_across_maps.def_vmap
def _highest_along_map(size: int, is_mapped: list[bool], scalars: Array) -> tuple[Any, bool]:
    return _across_maps(scalars.max()), False
