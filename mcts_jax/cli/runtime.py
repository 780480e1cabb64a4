"""Sets JAX up for a command: devices, other hosts, and the compilation cache."""

import argparse
import contextlib
import ctypes
import importlib.util
import ipaddress
import os
import platform
import re
import signal
from pathlib import Path

import jax

from mcts_jax._base import devices
from mcts_jax._base.disk_cache import use_disk_cache
from mcts_jax._base.messages import warn_unused
from mcts_jax.cli.flags import count_flag, flag, switch

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # options of glibc's `mallopt`
_HEAP_BYTES = 64 * 2**20  # of one heap of a thread
_DEVICE_FILES = Path("/dev")


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("devices and hosts")
    add = group.add_argument
    cores = f"one per core, up to {devices.MOST_CPU_DEVICES}"
    add("--cpu-devices", **count_flag("CPU devices that share the work", cores))
    add("--distributed", **switch("join the hosts of a Slurm job or TPU pod"))
    meaning = "address of process 0, to join hosts by hand"
    add("--coordinator", **flag(meaning, "none", metavar="HOST:PORT"))
    add("--processes", **count_flag("number of processes that join by hand", "none"))
    add("--process-id", **count_flag("number of this process, from 0", "none", low=0))
    add("--traceback", **switch("show where an error arose"))


def _reuse_freed_memory() -> None:
    """glibc would hand a CPU kernel's scratch space back after each call, and fault it in again."""
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    if libc.mallopt(_M_MMAP_THRESHOLD, _HEAP_BYTES):  # which glibc refuses before version 2.35
        libc.mallopt(_M_TOP_PAD, _HEAP_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, 4 * _HEAP_BYTES)


def start(options: argparse.Namespace) -> None:
    _reuse_freed_memory()
    if count := options.cpu_devices or devices.default_cpu_devices():
        jax.config.update("jax_num_cpu_devices", count)
    by_hand = (options.coordinator, options.processes, options.process_id)
    if options.distributed or any(x is not None for x in by_hand):
        # They get no cache: only the first host would fill it, and a GPU that compiles waits for
        # the other hosts to share in its tuning.
        join(*by_hand)
        devices.connect_hosts()
    elif jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):  # such as a home folder that is read-only
            use_disk_cache()
    if options.cpu_devices and jax.default_backend() != "cpu":
        warn_unused("cpu_devices", f"the work runs on the {jax.default_backend()}")


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """JAX finds what is None from the scheduler."""
    coordinator, processes, process_id = _given_or_from_mpi(coordinator, processes, process_id)
    place = None if os.environ.get("JAX_LOCAL_DEVICE_IDS") else _place_on_node()
    own_gpus = _own_gpus(*place) if place else None
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        local_device_ids=own_gpus,
        cluster_detection_method="mpi4py" if _is_open_mpi_5() and not coordinator else None,
        # A host's own name may resolve to a loopback address there, which no other host reaches.
        coordinator_bind_address=coordinator if _is_loopback(coordinator) else None,
    )
    if place == (0, 1) and own_gpus is None:
        for kind in ("cuda", "rocm"):
            jax.config.update(f"jax_{kind}_visible_devices", "all")
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # JAX would only take note of it


def _given_or_from_mpi(
    coordinator: str | None, processes: int | None, process_id: int | None
) -> tuple[str | None, int | None, int | None]:
    job = os.environ
    if coordinator and processes is None and process_id is None and "OMPI_COMM_WORLD_RANK" in job:
        processes, process_id = int(job["OMPI_COMM_WORLD_SIZE"]), int(job["OMPI_COMM_WORLD_RANK"])
    if coordinator and processes and process_id is not None and process_id < processes:
        return coordinator, processes, process_id
    if (coordinator, processes, process_id) != (None, None, None):
        raise ValueError(
            "joining by hand needs --coordinator, --processes and a lower --process-id"
        )
    if _is_open_mpi_5() and not importlib.util.find_spec("mpi4py"):
        raise ValueError(
            "Open MPI 5 does not say where its first process runs: install mpi4py, or give that "
            "host as --coordinator HOST:PORT"
        )
    return None, None, None


def _is_open_mpi_5() -> bool:
    """JAX knows Open MPI by a variable that only earlier versions set."""
    return "OMPI_COMM_WORLD_RANK" in os.environ and "OMPI_MCA_orte_hnp_uri" not in os.environ


def _is_loopback(address: str | None) -> bool:
    host = (address or "").rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _place_on_node() -> tuple[int, int] | None:
    """This task's number among those of its node, and their count."""
    job = os.environ
    if "OMPI_COMM_WORLD_LOCAL_RANK" in job:
        return int(job["OMPI_COMM_WORLD_LOCAL_RANK"]), int(job["OMPI_COMM_WORLD_LOCAL_SIZE"])
    if "SLURM_LOCALID" not in job:
        return None
    listed = job.get("SLURM_STEP_TASKS_PER_NODE") or job.get("SLURM_TASKS_PER_NODE", "")
    tasks = [
        int(count)
        for count, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed)  # such as 2(x3),1
        for _ in range(int(nodes or 1))
    ]
    if (node := int(job.get("SLURM_NODEID", 0))) < len(tasks):
        return int(job["SLURM_LOCALID"]), tasks[node]
    nodes = int(job.get("SLURM_STEP_NUM_NODES") or job.get("SLURM_NNODES", "1"))
    return int(job["SLURM_LOCALID"]), -(-int(job.get("SLURM_NTASKS", 1)) // nodes)


def _own_gpus(task: int, tasks: int) -> list[int] | None:
    """An equal share of the node's GPUs, where JAX would take one. None if none is found."""
    job = os.environ
    listed = job.get("CUDA_VISIBLE_DEVICES") or job.get("ROCR_VISIBLE_DEVICES")
    visible = len(listed.split(",")) if listed else _gpus_on_node()
    if visible < tasks or (listed and "SLURM_GPUS_PER_TASK" in job):  # it sees only its own
        return list(range(visible)) or None
    return list(range(task * visible // tasks, (task + 1) * visible // tasks))


def _gpus_on_node() -> int:
    """Slurm counts them, but Open MPI does not. NVIDIA's driver makes a file for each."""
    if "OMPI_COMM_WORLD_LOCAL_RANK" in os.environ and "SLURM_GPUS_ON_NODE" not in os.environ:
        return len(list(_DEVICE_FILES.glob("nvidia[0-9]*")))
    return int(os.environ.get("SLURM_GPUS_ON_NODE", 0))
