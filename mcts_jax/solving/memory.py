"""How much a device can hold, and how much keeps it busy."""

import math

import jax
import numpy as np
from jax.experimental import multihost_utils

from mcts_jax._base import allowance, devices

LANES_OF_A_CORE, LANES_OF_A_CHIP = 256, 8192


def lanes() -> int:
    """How many simulations at once keep a device busy."""
    return LANES_OF_A_CORE if devices.are_cpus(devices.local_mesh()) else LANES_OF_A_CHIP


def least_device_memory() -> float:
    """Of any host. Sizes that follow from it are the same on all, as shared programs need."""
    own = device_memory()
    if jax.process_count() == 1:
        return own
    return float(multihost_utils.process_allgather(np.float32(own)).min())


def device_memory() -> float:
    """The bytes that one device can spare, rounded down so that sizes repeat from call to call."""
    if stats := jax.local_devices()[0].memory_stats():
        free = stats["bytes_limit"] - stats["bytes_in_use"]
    else:
        free = allowance.free_memory() / devices.local_mesh().size
    return 2 ** (math.floor(8 * math.log2(max(free, 1))) / 8)
