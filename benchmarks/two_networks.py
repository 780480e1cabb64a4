"""MPV-MCTS against each of its networks alone, at equal cost in network operations."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mcts_jax as mj
from benchmarks.common import mean_and_margin, table, win_rate
from mcts_jax import catalog
from mcts_jax.environment import has_two_players
from mcts_jax.models.interface import one_observation

KEY = jax.random.key(1)
LARGE_SHARES = (0.25, 0.5, 0.75)


def operations(network: Any, env: mj.Environment) -> float:
    observations = jnp.zeros((64, *one_observation(env).shape))
    return jax.jit(lambda x: network(x)).lower(observations).cost_analysis()["flops"]


def search_by(env: mj.Environment, model: mj.Model, small: mj.Model | None) -> mj.Algorithm:
    if small is None:
        return mj.named_algorithm("mpv-mcts", env, model)
    search = mj.named_algorithm("pv-mcts", env, model)
    cost = model.config.leftover_cost or None
    return search.replace(evaluator=mj.TwoNetworks(small=small, large=model, leftover_cost=cost))


def at_equal_cost(model: mj.Model, small: mj.Model | None, count: int, budget: int) -> None:
    """The last row is at equal simulations instead, and shows which network is the better."""
    env = catalog.build(model.game)
    ratio = operations(model.network, env) / operations(small or model.small_network, env)
    search = search_by(env, model, small)
    both: Any = search.evaluator
    states = mj.initial_states(env, KEY, count)

    def alone(network: Any, simulations: float) -> mj.Player:
        evaluator = mj.ValueNetwork(network=network, leftover_cost=both.leftover_cost)
        return mj.Player(search.replace(evaluator=evaluator), round(simulations))

    def together(share: float) -> mj.Player:
        """`share` of the cost goes to the large network."""
        simulations = round((1 - share) * budget * ratio)
        evaluator = both.replace(large_share=min(share * budget / simulations, 1.0))
        return mj.Player(search.replace(evaluator=evaluator), simulations)

    def scores(player: mj.Player) -> np.ndarray:
        games = mj.play_games(
            env,
            states,
            KEY,
            player.algorithm,
            num_simulations=player.num_simulations,
            max_nodes=2 * round(budget * ratio) + 1,
        )
        return np.asarray(games.best.score)

    rivals = alone(both.small, budget * ratio), alone(both.large, budget)
    players = {f"MPV, {share:.0%} on the large": together(share) for share in LARGE_SHARES}
    players["the large alone, with the small one's simulations"] = alone(both.large, budget * ratio)
    rival_scores = [] if has_two_players(env) else [scores(rival) for rival in rivals]

    def row(name: str, player: mj.Player) -> list[Any]:
        if has_two_players(env):
            matches = (
                mj.play_match(env, KEY, player, x, games=count, opening_moves=2) for x in rivals
            )
            return [name, player.num_simulations, *map(win_rate, matches)]
        ours = scores(player)
        return [name, player.num_simulations, *(mean_and_margin(ours - x) for x in rival_scores)]

    against = (
        f"against the {x} alone ({rival.num_simulations})"
        for x, rival in zip(("small", "large"), rivals, strict=True)
    )
    title = f"{count} games; the large network costs {ratio:.0f} times the small one"
    table(title, ["search", "simulations", *against], (row(*entry) for entry in players.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="such as samegame-look-ahead-7x7, which has two networks")
    parser.add_argument("--small", help="a second model, if the first has only a large network")
    parser.add_argument("--games", type=int, default=400)
    parser.add_argument("--budget", type=int, default=8, help="in evaluations by the large network")
    options = parser.parse_args()
    small = options.small and mj.load_model(options.small)
    at_equal_cost(mj.load_model(options.model), small, options.games, options.budget)


if __name__ == "__main__":
    main()
