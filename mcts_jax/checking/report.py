"""Runs every check, and makes a table of them."""

import dataclasses
import functools
import platform
import sys
import time
from collections.abc import Callable
from importlib import metadata

from mcts_jax import __version__
from mcts_jax._base import devices
from mcts_jax._base.progress import say
from mcts_jax.checking import beside_mctx
from mcts_jax.checking.paths import PATHS, Verdict

_LIBRARIES = ("jax", "jaxlib", "flax", "mctx")
_CPU_ROOTS, _ACCELERATOR_ROOTS = (16, 256), (16, 256, 4096)


@dataclasses.dataclass(frozen=True)
class DeviceReport:
    """What `check_device` found. Print it for its table.

    Attributes:
        table: the results in Markdown, with the devices and the versions above it.
        has_passed: whether every check did.
    """

    table: str
    has_passed: bool

    def __str__(self) -> str:
        return self.table

    def _repr_markdown_(self) -> str:
        return self.table


def check_device(*, progress: bool = True) -> DeviceReport:
    """Tests the main paths on JAX's default device against the CPU, and times us beside mctx.

    It takes a few minutes, most of them to compile. A check that raises an error fails, and the
    others still run.

    Args:
        progress: whether to name each check on standard error as it starts.

    Returns:
        The report.
    """
    rows, has_passed = ["| check | result | evidence | seconds |", "| --- " * 4 + "|"], True
    for name, check in _checks().items():
        if progress:
            say(f"checking {name}", sys.stderr)
        began = time.perf_counter()
        verdict = _verdict_of(check)
        result = "passed" if verdict.has_passed else "**failed**"
        rows.append(
            f"| {name} | {result} | {verdict.evidence} | {time.perf_counter() - began:.0f} |"
        )
        has_passed &= bool(verdict.has_passed)
    return DeviceReport("\n".join([_setting(), "", *rows]), has_passed)


def _checks() -> dict[str, Callable[[], Verdict]]:
    sizes = _CPU_ROOTS if devices.are_cpus(devices.local_mesh()) else _ACCELERATOR_ROOTS
    return PATHS | {
        f"`{policy}`, {roots:,} roots": functools.partial(beside_mctx.compared, policy, roots)
        for policy in beside_mctx.POLICIES
        for roots in sizes
    }


def _verdict_of(check: Callable[[], Verdict]) -> Verdict:
    try:
        return check()
    except Exception as error:  # whatever a device does is a finding
        first_line = f"{type(error).__name__}: {error}".splitlines()[0]
        return Verdict(False, first_line[:200].replace("|", "/"))


def _setting() -> str:
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    return (
        f"mcts_jax {__version__} on {devices.describe(devices.local_mesh())}, with Python "
        f"{platform.python_version()}, {versions}. The policies search {beside_mctx.ACTIONS} "
        f"actions with {beside_mctx.SIMULATIONS} simulations, and pairs are ours / mctx's."
    )
