"""The devices and cores that a process may use, and how work is spread over those of all hosts."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

MOST_CPU_DEVICES = 16  # in training, each holds a copy of the replay

AXIS = "devices"
SHARDED = jax.P(AXIS)  # along the leading axis
REPLICATED = jax.P()  # a copy on each device
_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MEBIBYTE = 2**20


def global_mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), AXIS)


def local_mesh() -> Mesh:
    """This host's devices. JAX's one CPU device gives way to one for each core."""
    is_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    count = default_cpu_devices() if is_one_cpu else None
    return Mesh(np.array(cpu_devices(count) if count else jax.local_devices()), AXIS)


def are_cpus(mesh: Mesh) -> bool:
    return mesh.devices.flat[0].platform == "cpu"


def compute_capability() -> str:
    """Such as "8.0" of an A100, or "" of a device that is no GPU."""
    return getattr(global_mesh().devices.flat[0], "compute_capability", "")


def default_cpu_devices() -> int | None:
    """XLA runs a loop of small operations on one core, so each core should be a device.

    None if the user has chosen a number.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in flags:
        return None
    return min(cores(), MOST_CPU_DEVICES)


@functools.cache
def cpu_devices(count: int) -> list[Any]:
    """From a client of our own, since JAX fixes its backends and devices at its first array."""
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(num_devices=count)
        return client.local_devices()
    except (ImportError, TypeError):  # jaxlib does not promise this function
        return jax.local_devices(backend="cpu")


def sharded_jit(
    function: Callable[..., Any],
    inputs: tuple[Any, ...],
    outputs: Any,
    *,
    mesh: Mesh | None = None,
    **jit_options: Any,
) -> Any:
    """Each device runs `function` on its own part, and none waits for another's loops."""
    mapped = jax.shard_map(
        function, mesh=mesh or global_mesh(), in_specs=inputs, out_specs=outputs, check_vma=False
    )
    return jax.jit(mapped, **jit_options)


def place(arrays: Any, layout: jax.P = REPLICATED, mesh: Mesh | None = None) -> Any:
    """Puts on the devices what every host has in full."""
    arrays, sharding = jax.device_get(arrays), NamedSharding(mesh or global_mesh(), layout)
    if sharding.is_fully_addressable:
        return jax.device_put(arrays, sharding)
    # `device_put` would gather every host's copy onto each device, to compare them.
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), arrays
    )


def place_key(key: jax.Array) -> jax.Array:
    """Saves copying a key to the devices for each of many calls."""
    return jax.random.wrap_key_data(place(jax.random.key_data(key)), impl=jax.random.key_impl(key))


def device_key(key: jax.Array) -> jax.Array:
    return jax.random.fold_in(key, jax.lax.axis_index(AXIS))


def share(total: int) -> int:
    """The most that one device gets of `total`."""
    return -(-total // jax.device_count())


def is_first_host() -> bool:
    return jax.process_index() == 0


def connect_hosts() -> None:
    """Runs each kind of collective once, while the hosts are still in step.

    The first collective among some devices connects them. On CPUs it fails if a host comes 30 s
    late, as one may after compiling or writing. Any later one waits.
    """
    if jax.process_count() > 1:
        total = sharded_jit(lambda x: jax.lax.psum(x, AXIS), (REPLICATED,), REPLICATED)
        total(place(np.float32(1))).block_until_ready()
        multihost_utils.broadcast_one_to_all(np.float32(1))
        multihost_utils.sync_global_devices("connected")


def on_any_host(condition: bool) -> bool:
    if jax.process_count() == 1:
        return condition
    return bool(multihost_utils.process_allgather(np.asarray(condition)).any())


def describe(mesh: Mesh) -> str:
    """Such as "8 GPU devices (NVIDIA A100) in 2 processes"."""
    first, processes = mesh.devices.flat[0], len({x.process_index for x in mesh.devices.flat})
    kind = "" if are_cpus(mesh) else f" ({first.device_kind})"
    text = f"{mesh.size} {first.platform.upper()} device{'s' * (mesh.size > 1)}{kind}"
    return text if processes == 1 else f"{text} in {processes} processes"


def cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits: list[float] = [visible or 1, _of_slurm("CPUS_PER_TASK")]
    for group in _control_groups("cpu"):
        in_two_files = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        match _numbers(group / "cpu.max") or in_two_files:
            case [quota, period]:
                limits.append(quota / period)
    return math.ceil(min(limits))


def free_memory() -> float:
    """In bytes."""
    by_core = _of_slurm("MEM_PER_CPU") * _of_slurm("CPUS_ON_NODE")
    limits = [_MEBIBYTE * min(_of_slurm("MEM_PER_NODE"), by_core)]
    for group in _control_groups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    process = psutil.Process()
    free = [psutil.virtual_memory().available, min(limits) - process.memory_info().rss]
    if psutil.LINUX and (addresses := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:  # `ulimit -v`
        free.append(addresses - process.memory_info().vms)
    return min(free)


def _of_slurm(name: str) -> float:
    """0 stands for no limit."""
    return int(os.environ.get(f"SLURM_{name}", 0)) or math.inf


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's and those above, whose limits hold too. Version 2 names no controller."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path).relative_to("/")
                yield from (_GROUPS / controllers / group for group in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """Without the "max" or −1 that stands for no limit."""
    try:
        return [int(word) for word in file.read_text().split() if word.isdigit()]
    except OSError:
        return []
