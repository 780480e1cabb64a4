"""How much a device can hold, and how much keeps it busy."""

import math

import jax

from mcts_jax._base import allowance, devices


def lanes() -> int:
    """How many simulations at once keep a device busy."""
    return 256 if devices.are_cpus(devices.local_mesh()) else 8192


def device_memory() -> float:
    """The bytes that one device can spare, rounded down so that sizes repeat from call to call."""
    if stats := jax.local_devices()[0].memory_stats():
        free = stats["bytes_limit"] - stats["bytes_in_use"]
    else:
        free = allowance.free_memory() / devices.local_mesh().size
    return 2 ** (math.floor(8 * math.log2(max(free, 1))) / 8)
