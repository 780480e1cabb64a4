"""Reads the schedule that XLA's CUDA compiler makes of a program, and adds up what it costs."""

import dataclasses
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

LOOP_SCOPE = "loop:"  # the start of a `jax.named_scope` that gives a loop its name
_KERNEL, _LAUNCH, _WAIT = np.eye(3)
_ENTRY = re.compile(r"^( *)(?:(\d+): k(\w+)|body:)", re.MULTILINE)


@dataclasses.dataclass
class Thunk:
    """An entry of the schedule: a kernel, a copy, a CUDA graph, a branch or a loop."""

    kind: str
    instruction: str  # its line of the compiled program
    parts: list["Thunk"] = dataclasses.field(default_factory=list)
    test: list["Thunk"] = dataclasses.field(default_factory=list)  # of a loop

    @property
    def name(self) -> str:
        """Of a loop."""
        scope = re.search(rf'{LOOP_SCOPE}(\w+)\)*/while"', self.instruction)
        return scope[1] if scope else "unnamed"

    @property
    def known_turns(self) -> int | None:
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.instruction)
        return int(known[1]) if known else None

    def loops(self) -> Iterator["Thunk"]:
        """All that it contains, at any depth."""
        for part in self.parts:
            if part.kind == "While":
                yield part
            yield from part.loops()

    def cost(self, turns: Mapping[str, float]) -> np.ndarray:
        """Its kernels, the host's launches, and the host's waits for the device.

        `turns` has the mean length of each loop whose length the compiler does not know. Every
        branch of a condition is counted.
        """
        if self.kind == "CommandBuffer":
            return self.cost_of_parts(turns) * _KERNEL + _LAUNCH
        if self.kind == "Conditional":
            return self.cost_of_parts(turns) + _WAIT
        if self.kind == "While" and self.known_turns is not None:
            return self.known_turns * self.cost_of_parts(turns)
        if self.kind == "While":
            test = sum((x.cost(turns) for x in self.test), _WAIT)
            return test + turns[self.name] * (self.cost_of_parts(turns) + test)
        if self.kind == "AsyncDone":
            return np.zeros(3)
        return self.cost_of_parts(turns) if self.parts else _KERNEL + _LAUNCH

    def cost_of_parts(self, turns: Mapping[str, float]) -> np.ndarray:
        """For a loop, that is one turn."""
        return sum((part.cost(turns) for part in self.parts), np.zeros(3))


def compile_with_schedule(lowered: Any) -> tuple[Any, Thunk]:
    with tempfile.TemporaryDirectory() as folder:
        compiled = lowered.compile({"xla_dump_to": folder, "xla_dump_hlo_as_text": True})
        entries, origins, program = (
            next(Path(folder).glob(f"*{name}.txt")).read_text()
            for name in ("after_thunk_passes", "thunk_metadata", "gpu_after_optimizations")
        )
    lines = {x[1]: x[0] for x in re.finditer(r"^ *(?:ROOT )?%(\S+) = .*", program, re.MULTILINE)}
    names = re.findall(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)', origins)
    return compiled, _parsed(entries, {int(number): lines.get(x, "") for x, number in names})


def _parsed(entries: str, instructions: dict[int, str]) -> Thunk:
    program = Thunk("Program", "")
    enclosing = [(-1, program)]  # each with its indent
    for indent, number, kind in _ENTRY.findall(entries):
        while enclosing[-1][0] >= len(indent):
            enclosing.pop()
        outer = enclosing[-1][1]
        if kind:
            outer.parts.append(Thunk(kind, instructions.get(int(number), "")))
            enclosing.append((len(indent), outer.parts[-1]))
        else:  # a loop's body starts, so what came before was its test
            outer.test, outer.parts = outer.parts, []
    return program
