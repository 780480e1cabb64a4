"""Whether each generation of the thesis's Algorithm 1 gives a stronger Policy-MCTS."""

import argparse
from pathlib import Path

import mcts_jax as mj
from benchmarks.common import hardware, mean_and_margin, table
from benchmarks.leads import play

BOARDS, SIMULATIONS = 400, 16
SHOWN = (1, 2, 5, 10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("runs/thesis"), help="the run resumes here"
    )
    out, env = parser.parse_args().out, mj.training.preset_game("thesis-cpu")

    def keep(metrics: dict[str, float], model: mj.Model) -> None:
        model.save(out / f"{model.generation}.safetensors")

    config = mj.training.preset("thesis-cpu", evaluate_every=0)
    mj.training.train(env, config, out, resume="auto", callback=keep)
    entries = {"plain MCTS": "mcts"} | {x: f"default={out}/{x}.safetensors" for x in SHOWN}
    scores = {x: play(y, env, BOARDS, simulations=SIMULATIONS)[0] for x, y in entries.items()}
    last = scores[SHOWN[-1]]
    rows = ([x, mean_and_margin(own), mean_and_margin(last - own)] for x, own in scores.items())
    title = f"{BOARDS} boards at {SIMULATIONS} simulations a move, on {hardware()}"
    table(title, ["generation", "mean", "lead of the last"], rows)


if __name__ == "__main__":
    main()
