"""What a GPU does for one step of each main program: kernels, launches and waits for the host.

Nothing is timed. The A100's compiler gives the schedule. The GPU's program then runs on this
machine, to count the turns of the loops whose length the compiler does not know.
"""

import argparse
import collections
import contextlib
import inspect
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks import compilers

_HELPERS = ("pytree.py", "platforms.py")  # a loop is named for the function that calls these


@contextlib.contextmanager
def named_loops(on_test: Callable[[str, Any], None] | None = None) -> Iterator[None]:
    """Loops that are traced here have names. `on_test` hears how each of their tests came out."""
    import jax

    from benchmarks.as_if import as_if_on
    from benchmarks.gpu_schedule import LOOP_SCOPE

    while_loop = jax.lax.while_loop

    def named_loop(going: Callable[[Any], Any], body: Any, start: Any) -> Any:
        callers = (x for x in inspect.stack(0)[1:] if "/jax/" not in x.filename)
        caller = next(x for x in callers if not x.filename.endswith(_HELPERS))
        name = caller.frame.f_code.co_qualname.split(".<locals>")[0].replace(".", "_")

        def test(carry: Any) -> Any:
            goes_on = going(carry)
            if on_test:
                jax.debug.callback(lambda x: on_test(name, x), goes_on)
            return goes_on

        with jax.named_scope(LOOP_SCOPE + name):
            return while_loop(test, body, start)

    with as_if_on("gpu"), mock.patch.object(jax.lax, "while_loop", named_loop):
        yield


def mean_turns(run: Callable[[], Any]) -> dict[str, float]:
    """Of each loop, from its start to its end."""
    import jax

    outcomes = collections.defaultdict[str, list[bool]](list)
    with named_loops(lambda name, goes_on: outcomes[name].append(bool(goes_on))):
        jax.block_until_ready(run())
        jax.effects_barrier()
    return {name: x.count(True) / x.count(False) for name, x in outcomes.items()}


def figures(name: str, gpu: Any, *, runs: bool) -> dict[str, Any]:
    """Unless it `runs` the program, each loop of unknown length is taken to turn once."""
    from benchmarks.gpu_schedule import compile_with_schedule
    from benchmarks.launch_programs import PROGRAMS

    program = PROGRAMS[name]()
    with named_loops():
        compiled, schedule = compile_with_schedule(program.lower(gpu))
    once = collections.defaultdict[str, float](lambda: 1)
    steps = max(schedule.loops(), key=lambda loop: loop.cost_of_parts(once)[0])
    open_loops = sorted({loop.name for loop in steps.loops() if loop.known_turns is None})
    turns = once
    if runs and open_loops and program.run:
        turns = collections.defaultdict(float, mean_turns(program.run))
    kernels, launches, waits = steps.cost_of_parts(turns)
    return {
        "kernels": kernels,
        "launches": launches,
        "waits": waits,
        "MiB": compiled.memory_analysis().temp_size_in_bytes / 2**20,
        "open loops": {x: turns[x] for x in open_loops},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="*", help="by default, all")
    parser.add_argument("--one-turn", action="store_true", help="of each open loop: run nothing")
    parser.add_argument("--json", type=Path, help="also write the figures here")
    options = parser.parse_args()
    (gpu,) = compilers.absent_devices("cuda")

    from benchmarks.common import table
    from benchmarks.launch_programs import PROGRAMS

    if unknown := set(options.programs) - PROGRAMS.keys():
        parser.error(f"no program {', '.join(unknown)}: choose from {', '.join(PROGRAMS)}")
    found, counts = {}, ["kernels", "launches", "waits", "MiB"]

    def row(name: str) -> list[str]:
        each = found[name] = figures(name, gpu, runs=not options.one_turn)
        loops = ", ".join(f"{x} {turns:.1f}" for x, turns in each["open loops"].items())
        return [name, *(f"{each[x]:,.0f}" for x in counts), loops]

    rows = map(row, options.programs or PROGRAMS)
    table("One step on an A100", ["program", *counts, "open loops, and their turns"], rows)
    if options.json:
        options.json.write_text(json.dumps(found))


if __name__ == "__main__":
    main()
