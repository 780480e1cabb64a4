"""Self-play with the `quick` preset: beside mctx, and how much of it is the network."""

import time
from typing import Any

import jax
import mctx

import mcts_jax as mj
from benchmarks.common import table, timed
from envs import SameGame
from mcts_jax._pytree import select
from mcts_jax.adapters import as_mctx_model
from mcts_jax.training import preset
from mcts_jax.training.loop import Trainer
from mcts_jax.training.self_play import Request

ENV = SameGame(7, 7)
KEY = jax.random.key(0)
CONFIG = preset("quick")


def _mctx_games(network: Any, key: jax.Array) -> jax.Array:
    """Restarts each game as it ends, as we do, and returns how many ended. It records nothing."""
    lanes = CONFIG.parallel_games

    def move(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        states, ended, rounds = carry
        search_key, deal_key = jax.random.split(jax.random.fold_in(key, rounds))
        model = as_mctx_model(ENV, states, network)
        output = mctx.gumbel_muzero_policy(
            rng_key=search_key, num_simulations=CONFIG.simulations, **model
        )
        states, _ = jax.vmap(ENV.step)(states, output.action)
        is_over = jax.vmap(ENV.is_over)(states)
        fresh = mj.initial_states(ENV, deal_key, lanes)
        return select(is_over, fresh, states), ended + is_over.sum(), rounds + 1

    start = (mj.initial_states(ENV, key, lanes), 0, 0)
    return jax.lax.while_loop(lambda carry: carry[1] < CONFIG.games, move, start)[1]


def self_play() -> str:
    trainer = Trainer(ENV, CONFIG)
    state = trainer.first_state(warm=False)
    request, runs = Request(state.student.weights, KEY, KEY, CONFIG.games, 1.0), []
    for _ in range(3):  # the first compiles
        began = time.perf_counter()
        played = jax.block_until_ready(trainer.self_play(request, lambda done: None))
        runs.append(time.perf_counter() - began)
    seconds, network = min(runs), trainer.model(state, 0).network
    theirs = timed(_mctx_games, network, KEY)

    calls = round(float(played.valid.sum() / played.busy) / CONFIG.parallel_games) * (
        CONFIG.simulations + 1
    )
    observations = jax.vmap(ENV.observe)(mj.initial_states(ENV, KEY, CONFIG.parallel_games))

    def network_alone(network: Any, observations: jax.Array) -> Any:
        def call(seen: jax.Array, _: None) -> tuple[jax.Array, Any]:
            logits, value = network(seen)
            return seen.at[0, 0, 0, 0].set(
                value[0] * 1e-9
            ), logits.sum()  # so that no call is hoisted

        return jax.lax.scan(call, observations, length=calls)[1]

    inside = timed(network_alone, network, observations).seconds
    rates = [CONFIG.games / seconds, float(theirs.result) / theirs.seconds]
    row = [
        *(f"{rate:.0f}" for rate in rates),
        f"{rates[0] / rates[1]:.2f}",
        f"{1 - inside / seconds:.0%}",
        f"{played.busy:.0%}",
    ]
    header = ["our games/s", "mctx's", "ratio", "our time outside the network", "lanes busy"]
    return table("Self-play, `quick` preset", header, [row])
