"""How a command sets its process up."""

import platform
import subprocess
import sys

import pytest

# XLA's kernels take their scratch space in threads of their own, as this one does.
PAGE_FAULTS = """
import argparse, resource, sys, threading
from mcts_jax.cli import runtime

if sys.argv[1] == "command":
    runtime.add_flags(parser := argparse.ArgumentParser())
    runtime.start(parser.parse_args([]))

def allocate():
    bytearray(48 * 2**20)
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    for _ in range(10):
        bytearray(48 * 2**20)
    print(resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before)

threading.Thread(target=allocate).start()
"""


def test_a_command_reuses_the_scratch_space_that_it_has_freed(monkeypatch):
    library, version = platform.libc_ver()
    if library != "glibc" or tuple(map(int, version.split(".")[:2])) < (2, 35):
        pytest.skip("it needs glibc 2.35 or later")
    for name in ("MMAP_THRESHOLD", "TOP_PAD", "TRIM_THRESHOLD"):
        monkeypatch.delenv(f"MALLOC_{name}_", raising=False)

    def page_faults(process):
        return int(subprocess.check_output([sys.executable, "-c", PAGE_FAULTS, process]))

    assert page_faults("command") < page_faults("plain") / 10
