"""Every speed and memory figure, on one device of whatever backend JAX finds."""

import argparse
from pathlib import Path

from benchmarks import drop_in, engine, self_play
from benchmarks.common import hardware


def main() -> None:
    sections = {
        "playouts": engine.playouts,
        "samegame": engine.same_game_in_mctx,
        "scaling": engine.scaling,
        "leaves": engine.leaves_in_flight,
        "self-play": self_play.self_play,
        "drop-in": drop_in.headline,
        "stochastic": drop_in.stochastic,
        "network": drop_in.real_network,
        "grid": lambda: drop_in.grid(options.out / "speed.png"),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--out", type=Path, default=Path("results"), help="for the table and plot")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    report = f"# Speed on {hardware()}\n"
    print(report)
    for name in options.only:
        report += sections[name]()
        (options.out / "speed.md").write_text(report, encoding="utf-8")


if __name__ == "__main__":
    main()
