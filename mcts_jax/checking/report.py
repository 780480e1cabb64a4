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
from mcts_jax._base.messages import say
from mcts_jax._base.platforms import expected_platform
from mcts_jax.checking import beside_mctx, speeds
from mcts_jax.checking.paths import PATHS, Verdict

_LIBRARIES = ("jax", "jaxlib", "flax", "mctx")
_CPU_ROOTS, _ACCELERATOR_ROOTS = (16, 256), (16, 256, 4096)
_WHOLE_TREES = ((64, 64), (4096, 64), (1024, 256))  # roots and simulations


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

    On an accelerator it also times the choices that we have made for one. It takes some minutes,
    most of them to compile. A check that raises an error fails, and the others still run.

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
    kind = expected_platform()
    checks = dict(PATHS)
    for policy in beside_mctx.POLICIES:
        for roots in _CPU_ROOTS if kind == "cpu" else _ACCELERATOR_ROOTS:
            name = f"`{policy}`, {roots:,} roots"
            checks[name] = functools.partial(beside_mctx.compared, policy, roots)
    if kind != "cpu":
        for boards, simulations in _WHOLE_TREES:
            name = f"both ways, {boards:,} roots × {simulations} simulations"
            checks[name] = functools.partial(speeds.both_ways, boards, simulations)
        checks["`mcts` by the size of its batch"] = speeds.by_lanes
    if kind == "gpu":
        checks["`mcts` with loops in CUDA graphs"] = speeds.loops_in_graphs
    return checks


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
