"""Self-play with the `quick` preset: beside mctx, and how much of it is the network."""

import functools
import time
from typing import Any

import jax
import mctx

import mcts_jax as mj
from benchmarks.common import Timed, table, timer
from mcts_jax._base.pytree import select
from mcts_jax.adapters import as_mctx_model
from mcts_jax.envs import SameGame
from mcts_jax.training import TrainingConfig
from mcts_jax.training.self_play import Request
from mcts_jax.training.trainer import Trainer

ENV = SameGame(7, 7)
KEY = jax.random.key(0)
CONFIG = TrainingConfig(channels=24, blocks=1)  # 1,024 games of Gumbel search, 256 at once
_TURNS = 4


def _mctx_games(library: Any, network: Any, key: jax.Array) -> jax.Array:
    """Restarts each game as it ends, as we do, and returns how many ended. It records nothing."""
    lanes = CONFIG.parallel_games

    def move(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        states, ended, rounds = carry
        search_key, deal_key = jax.random.split(jax.random.fold_in(key, rounds))
        model = as_mctx_model(ENV, states, network)
        output = library.gumbel_muzero_policy(
            rng_key=search_key, num_simulations=CONFIG.simulations, **model
        )
        states, _ = jax.vmap(ENV.step)(states, output.action)
        is_over = jax.vmap(ENV.is_over)(states)
        fresh = mj.initial_states(ENV, deal_key, lanes)
        return select(is_over, fresh, states), ended + is_over.sum(), rounds + 1

    start = (mj.initial_states(ENV, key, lanes), 0, 0)
    return jax.lax.while_loop(lambda carry: carry[1] < CONFIG.games, move, start)[1]


def _network_alone(network: Any, observations: jax.Array, calls: int) -> jax.Array:
    def call(seen: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        logits, value = network(seen)
        # Each input depends on the last output, so that no call is hoisted.
        return seen.at[0, 0, 0, 0].set(value[0] * 1e-9), logits.sum()

    return jax.lax.scan(call, observations, length=calls)[1]


def self_play() -> str:
    trainer = Trainer(ENV, CONFIG)
    state = trainer.first_state(warm=False)
    request = Request(state.train_state.weights, KEY, KEY, CONFIG.games, 1.0)
    network = trainer.model(state, 0).network
    played = trainer.players.training(request, lambda *_: None)  # compiles

    def our_seconds() -> float:
        began = time.perf_counter()
        jax.block_until_ready(trainer.players.training(request, lambda *_: None))
        return time.perf_counter() - began

    moves = round(float(played.new.valid.sum() / played.busy) / CONFIG.parallel_games)
    observations = jax.vmap(ENV.observe)(mj.initial_states(ENV, KEY, CONFIG.parallel_games))
    calls = functools.partial(_network_alone, calls=moves * (CONFIG.simulations + 1))
    time_network = timer(calls, network, observations)
    time_mctx = timer(functools.partial(_mctx_games, mctx), network, KEY)
    time_drop_in = timer(functools.partial(_mctx_games, mj), network, KEY)

    def games_a_second(run: Timed) -> float:
        return float(run.result) / run.seconds

    # The share is a difference of times, so they take turns: a slow spell then hits both.
    ours, alone, theirs, drop_in = [], [], [], []
    for _ in range(_TURNS):
        ours.append(our_seconds())
        alone.append(time_network(network, observations).seconds)
        theirs.append(games_a_second(time_mctx(network, KEY)))
        drop_in.append(games_a_second(time_drop_in(network, KEY)))

    def row(name: str, rate: float, *more: str) -> list[str]:
        return [name, f"{rate:.0f}", f"{rate / max(theirs):.2f}", *more]

    outside = 1 - min(alone) / min(ours)
    rows = [
        row("a loop on mctx", max(theirs), "", ""),
        row("the same loop on the drop-in", max(drop_in), "", ""),
        row("our trainer", CONFIG.games / min(ours), f"{outside:.0%}", f"{played.busy:.0%}"),
    ]
    header = ["program", "games/s", "ratio", "time outside the network", "lanes busy"]
    return table("Self-play, `quick` preset", header, rows)
