"""Spreads work over every device of every host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

AXIS = "devices"
SPLIT = jax.P(AXIS)  # along the leading axis
WHOLE = jax.P()  # a copy on each device


def all_devices() -> Mesh:
    return Mesh(np.array(jax.devices()), AXIS)


def own_devices() -> Mesh:
    return Mesh(np.array(jax.local_devices()), AXIS)


def on_each_device(
    function: Callable[..., Any],
    inputs: tuple[Any, ...],
    outputs: Any,
    *,
    mesh: Mesh | None = None,
    **jit_options: Any,
) -> Any:
    """Each device runs `function` on its own part, and none waits for another's loops."""
    mapped = jax.shard_map(
        function, mesh=mesh or all_devices(), in_specs=inputs, out_specs=outputs, check_vma=False
    )
    return jax.jit(mapped, **jit_options)


def gather(parts: Any) -> Any:
    """Inside `on_each_device`: every device's part, joined along the leading axis."""
    return jax.lax.all_gather(parts, AXIS, tiled=True)


def place(arrays: Any, layout: jax.P = WHOLE, mesh: Mesh | None = None) -> Any:
    """Puts on the devices what every host has in full."""
    return jax.device_put(jax.device_get(arrays), NamedSharding(mesh or all_devices(), layout))


def own_key(key: jax.Array) -> jax.Array:
    return jax.random.fold_in(key, jax.lax.axis_index(AXIS))


def share(total: int) -> int:
    """The most that one device gets of `total`."""
    return -(-total // jax.device_count())


def is_first_host() -> bool:
    return jax.process_index() == 0
