"""How much a device can hold, and how much keeps it busy."""

import math
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from mcts_jax._base import devices
from mcts_jax.environment import Environment
from mcts_jax.solvers.protocol import require_memory

_LANES_OF_A_CORE, _LANES_OF_A_TPU = 256, 8192
# A kernel costs a GPU some microseconds however small it is. With so many lanes for each of its
# multiprocessors, the memory traffic of a playout's kernel should take about as long again.
_LANES_OF_A_MULTIPROCESSOR, _USUAL_MULTIPROCESSORS = 512, 40
_BYTES_A_MOVE = 150  # in all the copies of a solution, and as Python lists on the way to JSON
_LEAST_GPU_MEMORY = 8 << 30  # bytes, which are assumed of a device that does not tell its own


def lanes() -> int:
    """How many simulations at once keep a device busy."""
    device = _own_device()
    if device.platform == "cpu":
        return _LANES_OF_A_CORE
    if device.platform == "tpu":
        return _LANES_OF_A_TPU
    multiprocessors = getattr(device, "core_count", _USUAL_MULTIPROCESSORS)
    return 2 ** round(math.log2(_LANES_OF_A_MULTIPROCESSOR * multiprocessors))


def least_device_memory() -> float:
    """Of any host. Sizes that follow from it are the same on all, as shared programs need."""
    own = device_memory()
    if jax.process_count() == 1:
        return own
    return float(multihost_utils.process_allgather(np.float32(own)).min())


def device_memory() -> float:
    """The bytes that one device can spare, rounded down so that sizes repeat from call to call."""
    device = _own_device()
    if device.platform == "cpu":
        free = devices.free_memory() / devices.local_mesh().size
    else:
        stats = device.memory_stats() or {}  # which only JAX's default allocator fills in
        whole = getattr(device, "device_memory_bytes_limit", 0) or _LEAST_GPU_MEMORY
        free = (stats.get("bytes_limit") or whole) - stats.get("bytes_in_use", 0)
    return 2 ** (math.floor(8 * math.log2(max(free, 1))) / 8)


def require_room_for_games(env: Environment, count: int) -> None:
    needed = count * env.max_steps * _BYTES_A_MOVE
    what = f"a list of {env.max_steps:,} moves for each of {count:,} states"
    require_memory(needed, devices.free_memory(), what, "lower `max_steps`, or solve fewer states")


def _own_device() -> Any:
    return devices.local_mesh().devices.flat[0]
