"""Sets JAX up for a command: devices, other hosts, and the compilation cache."""

import argparse
import contextlib
import ctypes
import platform

import jax

from mcts_jax._base import devices
from mcts_jax._base.disk_cache import use_disk_cache
from mcts_jax._base.warnings import warn_unused
from mcts_jax.cli import cluster
from mcts_jax.cli.flags import count_flag, flag, switch

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # options of glibc's `mallopt`
_HEAP_BYTES = 64 * 2**20  # of one heap of a thread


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
        cluster.join(*by_hand)
        devices.connect_hosts()
    elif jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):  # such as a home folder that is read-only
            use_disk_cache()
    if options.cpu_devices and jax.default_backend() != "cpu":
        warn_unused("cpu_devices", f"the work runs on the {jax.default_backend()}")
