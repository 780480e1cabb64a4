"""Sets JAX up for a command: devices, other hosts, and the compilation cache."""

import argparse
import os
import tempfile

import platformdirs

from mcts_jax.cli.flag_types import at_least

_MOST_CPU_DEVICES = 16  # each holds a copy of the replay


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("devices and hosts")
    add = group.add_argument
    add("--cpu-devices", type=at_least(1), metavar="N", help="default: one a core, up to 16")
    add("--distributed", action="store_true", help="join the hosts of a Slurm job or TPU pod")
    add("--coordinator", metavar="HOST:PORT", help="join hosts by hand: the address of process 0")
    add("--processes", type=at_least(1), metavar="N", help="how many join")
    add("--process-id", type=at_least(0), metavar="I", help="this one's number, from 0")
    add("--traceback", action="store_true", help="show where an error arose")


def start(options: argparse.Namespace) -> None:
    import jax

    by_hand = (options.coordinator, options.processes, options.process_id)
    if any(x is not None for x in by_hand) and (None in by_hand or by_hand[2] >= by_hand[1]):
        raise ValueError(
            "joining by hand needs --coordinator, --processes and a lower --process-id"
        )

    # XLA runs a loop of small operations on one core, so each core becomes a device.
    is_chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if options.cpu_devices or not is_chosen:
        jax.config.update(
            "jax_num_cpu_devices", options.cpu_devices or min(_cores(), _MOST_CPU_DEVICES)
        )
    if jax.config.values["jax_compilation_cache_dir"] is None and (cache := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", cache)
    if options.distributed or options.coordinator:
        jax.distributed.initialize(*by_hand, coordinator_bind_address=options.coordinator)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cache_folder() -> str | None:
    try:
        folder = platformdirs.user_cache_dir("mcts_jax", ensure_exists=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder
