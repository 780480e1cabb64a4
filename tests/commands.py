"""Runs the commands as a user does: each in a process of its own."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def environment():
    return os.environ | {
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
        "JAX_PLATFORMS": "cpu",
    }


def start(command, *flags, **options):
    # A background job ignores Ctrl-C, and so would the processes that it starts.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    return subprocess.Popen(
        [sys.executable, ROOT / f"{command}.py", *map(str, flags)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment() | {"PYTHONUNBUFFERED": "1"},
        **options,
    )


def succeed(process):
    output, errors = process.communicate(timeout=600)
    assert process.returncode == 0, errors
    return output


def run(command, *flags):
    return succeed(start(command, *flags))


@contextlib.contextmanager
def two_hosts(command, *flags):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    joining = ("--coordinator", address, "--processes", 2, "--cpu-devices", 1)
    hosts = [start(command, *flags, *joining, "--process-id", host) for host in (0, 1)]
    try:
        yield hosts
    finally:
        for host in hosts:
            host.kill()


def run_on_two_hosts(command, *flags):
    with two_hosts(command, *flags) as hosts:
        return [succeed(host) for host in hosts]


def results(run_folder):
    """A run's metrics, without its timings."""
    lines = map(json.loads, (run_folder / "metrics.jsonl").read_text().splitlines())
    return [{name: x for name, x in line.items() if "seconds" not in name} for line in lines]
