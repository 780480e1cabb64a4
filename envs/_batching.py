"""Lets `jax.vmap` and `shard_map` reach code that is written for a batch on the last axis."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from mcts_jax._base import noise as noise
from mcts_jax._base.platforms import by_platform as by_platform
from mcts_jax._base.platforms import cpu_or_accelerator as cpu_or_accelerator
from mcts_jax._base.platforms import fixed_point as fixed_point
from mcts_jax._base.platforms import in_strides as in_strides
from mcts_jax._base.platforms import last_two as last_two
from mcts_jax._base.platforms import unfused as unfused
from mcts_jax._base.platforms import unrolled_on_gpu as unrolled_on_gpu


@functools.lru_cache(maxsize=256)
def batch_last(function: Callable[..., Any], **constants: Any) -> Callable[..., Any]:
    """Wraps a function of arrays that all share any number of trailing batch axes.

    `vmap` then hands it the whole batch, moved last. Its own rule would put the batch first, where
    a board's short rows waste the vector units, and give each board a loop condition of its own.
    """
    # The inner `jit` traces each shape once, however many programs and loops call it.
    traced_once = jax.jit(functools.partial(function, **constants), inline=True)
    wrapped, of_batch = custom_vmap(traced_once), joining_batches(traced_once)

    @wrapped.def_vmap
    def whole_batch(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
        outputs = of_batch(
            *(
                computed_once(jnp.moveaxis(array, 0, -1))
                if has_batch
                else jnp.repeat(array[..., None], size, -1)
                for array, has_batch in zip(arrays, batched, strict=True)
            )
        )
        batch_first = jax.tree.map(lambda output: jnp.moveaxis(output, -1, 0), outputs)
        return batch_first, jax.tree.map(lambda _: True, outputs)

    return wrapped


def joining_batches(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps a function whose arrays all end in one batch axis, which `vmap` then makes longer."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def as_one_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def joined(array: jax.Array, is_mapped: bool) -> jax.Array:
            array = array if is_mapped else jnp.broadcast_to(array, (size, *array.shape))
            return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)

        def parted(array: jax.Array) -> jax.Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], size, -1), -2, 0)

        outputs = wrapped(*computed_once(jax.tree.map(joined, list(arguments), list(batched))))
        return jax.tree.map(parted, outputs), jax.tree.map(lambda _: True, outputs)

    return wrapped


@functools.partial(jax.jit, inline=True)  # so that equal shapes are traced once
def computed_once(arrays: Any) -> Any:
    """Makes a CPU store `arrays` before they are read.

    XLA would otherwise fuse their work into each reader, and a transpose or a reduction with work
    fused into it does not vectorise. It fuses nothing across a branch.
    """

    def through_branch() -> Any:
        always = jax.lax.optimization_barrier(True)
        return jax.lax.cond(always, lambda: arrays, lambda: jax.tree.map(jnp.zeros_like, arrays))

    return cpu_or_accelerator(through_branch, lambda: arrays)
