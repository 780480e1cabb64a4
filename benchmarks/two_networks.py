"""MPV-MCTS against each of its networks alone, at equal cost in network operations."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mcts_jax as mj
from benchmarks.common import mean_and_margin, table, win_rate
from mcts_jax.environment import has_two_players
from mcts_jax.models import catalog
from mcts_jax.models.agent import observation_shape
from mcts_jax.training import load_model

KEY = jax.random.key(1)
BUDGET = 16  # evaluations by the large network, or what they would cost
GAMES = 400


def operations(network: Any, env: mj.Environment) -> float:
    observations = jnp.zeros((64, *observation_shape(env)))
    return jax.jit(lambda x: network(x)).lower(observations).cost_analysis()["flops"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a run of the preset mpv-cpu or nogo-cpu")
    model = load_model(parser.parse_args().model)
    env, c = catalog.build(model.game), model.config.exploration
    ratio = operations(model.network, env) / operations(model.small_network, env)
    half = round(BUDGET * ratio / 2)  # the paper's best split
    both = mj.Player(
        model.algorithm().replace(
            evaluator=mj.TwoNetworks(
                small=model.small_network, large=model.network, large_share=BUDGET / 2 / half
            )
        ),
        half,
    )
    alone = {
        name: mj.Player(
            mj.algorithms.pv_mcts(network, c=c, commit="visits", keep_tree=False), count
        )
        for name, network, count in (
            ("small", model.small_network, 2 * half),
            ("large", model.network, BUDGET),
        )
    }
    title = f"{half} small and {BUDGET // 2} large evaluations a move, {GAMES} games"
    if has_two_players(env):
        rows = (
            [
                name,
                rival.num_simulations,
                win_rate(mj.play_match(env, KEY, both, rival, games=GAMES, opening_moves=2)),
            ]
            for name, rival in alone.items()
        )
        table(title, ["against", "its simulations", "MPV's win rate"], rows)
        return

    def scores(player: mj.Player) -> np.ndarray:
        states = mj.initial_states(env, KEY, GAMES)
        return np.asarray(
            mj.play_games(
                env, states, KEY, player.algorithm, num_simulations=player.num_simulations
            ).best.score
        )

    ours = scores(both)
    rows = (
        [name, rival.num_simulations, mean_and_margin(ours - scores(rival))]
        for name, rival in alone.items()
    )
    table(
        f"{title}; MPV scores {ours.mean():.0f}", ["against", "its simulations", "MPV's lead"], rows
    )


if __name__ == "__main__":
    main()
