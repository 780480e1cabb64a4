"""What the real TPU and CUDA compilers make of our programs. Nothing is run or timed."""

import argparse
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import compilers

TREE_SIZED = 8  # numbers a node


def figures(program: Any) -> dict[str, Any]:
    compiled = program.lowered.compile()
    text, memory = compiled.as_text(), compiled.memory_analysis()
    inner = [loop for loop in compilers.loops_of(text) if loop.depth]
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    gathered = re.findall(r"= \(?\w+\[([\d,]*)\][^=]* (?:all-gather|all-to-all)(?:-start)?\(", text)
    return {
        "MiB": round((memory.temp_size_in_bytes + held + program.resident_bytes) / 2**20),
        "our estimate": round(program.estimate / 2**20),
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
    parser.add_argument("--t4", action="store_true", help="compile for Colab's GPU")
    parser.add_argument("--json", type=Path, help="also write the figures here")
    options = parser.parse_args()
    chips = compilers.absent_devices(options.platform, is_t4=options.t4)[: options.chips]

    from benchmarks.accelerator_programs import PROGRAMS, Program, sized_for
    from benchmarks.as_if import as_if_on
    from benchmarks.common import table

    if unknown := set(options.programs) - PROGRAMS.keys():
        parser.error(f"no program {', '.join(unknown)}: choose from {', '.join(PROGRAMS)}")
    found = {}

    def of_largest_part(name: str) -> dict[str, Any]:
        platform = "gpu" if options.platform != "tpu" and not options.as_tpu else "tpu"
        with sized_for(chips), as_if_on(platform):
            made = PROGRAMS[name](chips)
            parts = [made] if isinstance(made, Program) else made
            return max((figures(part) for part in parts), key=lambda x: x["MiB"])

    def rows() -> Iterator[list[Any]]:
        for name in options.programs or PROGRAMS:
            each = found[name] = of_largest_part(name)
            copies = " ".join(sorted(set(each["tree copies"])))
            copies = f"{len(each['tree copies'])} {copies}"
            sizes = (f"{each[x]:,}" if each[x] else "" for x in ("MiB", "our estimate"))
            yield [name, *sizes, copies, each["largest exchange"]]

    header = ["program", "MiB", "our estimate", "tree-sized copies", "largest exchange"]
    table(
        f"{len(chips)} × {'T4' if options.t4 else compilers.NAMES[options.platform]}",
        header,
        rows(),
    )
    if options.json:
        options.json.write_text(json.dumps(found))


if __name__ == "__main__":
    main()
