"""The thesis's Table 5.5: the best game of one tree, at its own counts of simulations."""

import argparse
import time

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import hardware, mean_and_margin, table
from benchmarks.leads import KEY

BOARDS_AT_ONCE = 8
LEAVES = 32  # in flight on the large trees, whose rollouts are quick only in batches


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a model of 15×15 that has a policy")
    parser.add_argument("--boards", type=int, default=400)
    options = parser.parse_args()
    env, model = mj.envs.SameGame(), mj.load_model(options.model)
    states = mj.initial_states(env, KEY, options.boards)
    starts = range(0, options.boards - BOARDS_AT_ONCE + 1, BOARDS_AT_ONCE)
    batches = [jax.tree.map(lambda x, n=n: x[n : n + BOARDS_AT_ONCE], states) for n in starts]
    searches = {
        "plain MCTS": (mj.algorithms.mcts(leaves=LEAVES), 184_019),
        "Policy-MCTS, random rollouts": (mj.algorithms.policy_mcts(model, leaves=LEAVES), 20_725),
        "Policy-MCTS, informed rollouts": (mj.algorithms.policy_mcts(model, guide=model), 328),
    }
    scores = []

    def row(name: str, search: mj.Algorithm, simulations: int) -> list[str]:
        def best(states: jax.Array) -> jax.Array:
            return mj.run_search(
                env, states, KEY, search, num_simulations=simulations
            ).solution.score

        program = jax.jit(best).lower(batches[0]).compile()
        began = time.perf_counter()
        scores.append(np.concatenate([program(batch) for batch in batches]))
        seconds = (time.perf_counter() - began) / len(scores[-1])
        lead = mean_and_margin(scores[-1] - scores[0]) if scores[1:] else ""
        return [name, f"{simulations:,}", mean_and_margin(scores[-1]), lead, f"{seconds:.2f}"]

    header = ["search", "simulations", "mean", "lead", "seconds a board"]
    rows = (row(name, *search) for name, search in searches.items())
    table(f"{len(batches) * BOARDS_AT_ONCE} boards, on {hardware()}", header, rows)


if __name__ == "__main__":
    main()
