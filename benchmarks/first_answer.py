"""How long `evaluate.py` takes beyond its search, with an empty cache and with a full one."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import hardware, table

HERE = Path(__file__).parent
COMMANDS = {
    "the default": [],
    "`policy-mcts`": ["--method", "policy-mcts"],
    "a routing problem": ["--game", "observed_problems:Courier"],
}


def waits(checkout: Path, flags: list[str], runs: int) -> list[float]:
    """The seconds of several runs that share a cache, of which the first finds it empty."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "result.json")
        variables = os.environ | {"XDG_CACHE_HOME": folder, "PYTHONPATH": str(HERE)}
        variables.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, "evaluate.py", "--random", "4", "--seconds", "1", *flags]
        for _ in range(runs):
            began = time.perf_counter()
            subprocess.run(
                [*command, "--json", out],
                cwd=checkout,
                env=variables,
                check=True,
                capture_output=True,
            )
            seconds = time.perf_counter() - began
            found.append(seconds - json.loads(out.read_text())["search_seconds"])
            out.unlink()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, nargs="?", help="another version, to compare with")
    options = parser.parse_args()

    def row(name: str) -> list[str]:
        empty, full = waits(HERE.parent, COMMANDS[name], runs=2)
        cells = [name, f"{empty:.1f}", f"{full:.1f}"]
        if options.checkout:
            (theirs,) = waits(options.checkout, COMMANDS[name], runs=1)
            cells += [f"{theirs:.1f}", f"{empty / theirs:.2f}"]
        return cells

    header = ["4 states at 1 s each", "empty cache", "full cache"]
    header += ["the other version, empty", "ratio"] if options.checkout else []
    table(f"Seconds beyond the search, on {hardware()}", header, map(row, COMMANDS))


if __name__ == "__main__":
    main()
