"""What the real TPU and CUDA compilers make of our programs. Nothing is run or timed."""

import argparse
import contextlib
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import compilers

# How often a simulation of 4 levels turns its own loop, its descent's and its backup's. On a GPU,
# ours take their first turn before the loop, and that turn of the backup covers 16 levels.
TURNS, OUR_TURNS_ON_A_GPU = (1, 4, 4), (1, 3, 0)
TREE_SIZED = 8  # numbers a node


def figures(program: Any, turns: tuple[int, ...]) -> dict[str, Any]:
    compiled = program.lowered.compile()
    text, memory = compiled.as_text(), compiled.memory_analysis()
    inner = [loop for loop in compilers.loops_of(text) if loop.depth]
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    gathered = re.findall(r"= \(?\w+\[([\d,]*)\][^=]* (?:all-gather|all-to-all)(?:-start)?\(", text)
    last = inner[-3:]  # a policy's simulations, descent and backup; its root's noise comes before
    is_two_deep = [loop.depth for loop in last] == [1, 2, 2] and program.is_policy
    kernels = sum(loop.kernels * count for loop, count in zip(last, turns, strict=False))
    return {
        "MiB": round((memory.temp_size_in_bytes + held + program.resident_bytes) / 2**20),
        "our estimate": round(program.estimate / 2**20),
        "kernels": kernels if is_two_deep else None,
        "kernels by loop": [loop.kernels for loop in last],
        "tree copies": [
            shape
            for loop in inner
            for size, shape in loop.copies
            if program.nodes and size >= TREE_SIZED * program.nodes
        ],
        "largest exchange": max(
            (math.prod(int(x) for x in sides.split(",") if x) for sides in gathered), default=0
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("platform", choices=compilers.NAMES)
    parser.add_argument("programs", nargs="*", help="by default, all")
    parser.add_argument("--chips", type=int, default=1, help="that share a batch: up to 4 TPUs")
    parser.add_argument(
        "--as-tpu", action="store_true", help="give CUDA's compiler the programs for a TPU"
    )
    parser.add_argument("--json", type=Path, help="also write the figures here")
    options = parser.parse_args()
    chips = compilers.absent_devices(options.platform)[: options.chips]

    from benchmarks.accelerator_programs import PROGRAMS, Program, sized_for
    from benchmarks.common import table
    from benchmarks.host_waits import as_if_on

    if unknown := set(options.programs) - PROGRAMS.keys():
        parser.error(f"no program {', '.join(unknown)}: choose from {', '.join(PROGRAMS)}")
    found = {}

    def of_largest_part(name: str) -> dict[str, Any]:
        is_ours_on_gpu = options.platform == "cuda" and not name.startswith("mctx")
        turns = OUR_TURNS_ON_A_GPU if is_ours_on_gpu and not options.as_tpu else TURNS
        with sized_for(chips), as_if_on("tpu") if options.as_tpu else contextlib.nullcontext():
            made = PROGRAMS[name](chips)
            parts = [made] if isinstance(made, Program) else made
            return max((figures(part, turns) for part in parts), key=lambda x: x["MiB"])

    def rows() -> Iterator[list[Any]]:
        for name in options.programs or PROGRAMS:
            each = found[name] = of_largest_part(name)
            kernels = f"{each['kernels']} {each['kernels by loop']}" if each["kernels"] else ""
            copies = " ".join(sorted(set(each["tree copies"])))
            copies = f"{len(each['tree copies'])} {copies}"
            sizes = (f"{each[x]:,}" if each[x] else "" for x in ("MiB", "our estimate"))
            yield [name, *sizes, kernels, copies, each["largest exchange"]]

    header = ["program", "MiB", "our estimate", "kernels a simulation"]
    header += ["tree-sized copies", "largest exchange"]
    table(f"{len(chips)} × {compilers.NAMES[options.platform]}", header, rows())
    if options.json:
        options.json.write_text(json.dumps(found))


if __name__ == "__main__":
    main()
