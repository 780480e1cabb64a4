"""The programs that `benchmarks.accelerators` compiles."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import mctx
import numpy as np
from jax.sharding import Mesh, NamedSharding

import mcts_jax as mj
from envs import SameGame
from mcts_jax._base import devices
from mcts_jax.solvers.names import METHODS
from mcts_jax.training.replay import Replay
from mcts_jax.training.self_play import Request
from mcts_jax.training.trainer import Trainer

ENV, KEY = SameGame(), jax.random.key(0)


class Program(NamedTuple):
    lowered: Any
    nodes: int = 0  # of all its trees
    resident_bytes: int = 0  # what else a run keeps on the device meanwhile
    is_policy: bool = False


def _on(chips: list[Any], arguments: Any, layout: jax.P = devices.REPLICATED) -> Any:
    """The shapes of `arguments`, as if they were on `chips`."""
    sharding = NamedSharding(Mesh(np.array(chips), devices.AXIS), layout)
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
        jax.eval_shape(lambda: arguments) if not _are_shapes(arguments) else arguments,
    )


def _are_shapes(arguments: Any) -> bool:
    return isinstance(jax.tree.leaves(arguments)[0], jax.ShapeDtypeStruct)


def _boards(count: int) -> Any:
    return jax.eval_shape(lambda: mj.initial_states(ENV, KEY, count))


def policy(library: Any, name: str, chips: list[Any], simulations: int = 64) -> Program:
    """1,024 roots and 225 actions, with a model of two small matrix products."""

    def model(weights: Any, key: Any, action: Any, x: Any) -> Any:
        x = jnp.tanh(x @ weights[:, :64] + 0.01 * action[:, None])
        y = x @ weights
        step = mctx.RecurrentFnOutput(
            reward=y[:, 0], discount=jnp.ones(len(x)), prior_logits=y[:, :225], value=y[:, 1]
        )
        return step, x

    def search(key: Any, weights: Any, x: Any) -> Any:
        y = x @ weights
        root = mctx.RootFnOutput(prior_logits=y[:, :225], value=y[:, 1], embedding=x)
        return getattr(library, name)(weights, key, root, model, simulations).action_weights

    shared = _on(chips, (KEY, jnp.zeros((64, 256))))
    roots = _on(chips, jnp.zeros((1024, 64)), devices.SHARDED)
    return Program(jax.jit(search).lower(*shared, roots), 1024 * (simulations + 1), is_policy=True)


def tree_search(
    name: str, chips: list[Any], boards: int = 4096, simulations: int = 100, leaves: int = 1
) -> Program:
    algorithm = mj.named_algorithm(name, ENV)
    algorithm = algorithm.replace(parallelism=algorithm.parallelism.replace(leaves=leaves))

    def search(states: Any, key: Any) -> Any:
        result = mj.run_search(
            ENV, states, key, algorithm, num_simulations=simulations, max_nodes=simulations + 1
        )
        return result.action, result.solution

    states = _on(chips, _boards(boards), devices.SHARDED)
    return Program(jax.jit(search).lower(states, _on(chips, KEY)), boards * (simulations + 1))


def game_of_chance(chips: list[Any], boards: int = 1024, simulations: int = 100) -> Program:
    env, algorithm = mj.adapters.PgxGame("2048"), mj.algorithms.uct()

    def search(states: Any, key: Any) -> Any:
        return mj.run_search(env, states, key, algorithm, num_simulations=simulations).action

    states = jax.eval_shape(lambda: mj.initial_states(env, KEY, boards))
    lowered = jax.jit(search).lower(_on(chips, states, devices.SHARDED), _on(chips, KEY))
    return Program(lowered, boards * (2 * simulations + 1))


def whole_games(name: str, chips: list[Any]) -> Program:
    model = mj.load_model("samegame-look-ahead-15x15")
    look = mj.LookAhead(network=model, candidates=6, policy="tabu")
    search = {
        "beam": lambda x: mj.beam_search(ENV, x, look, width=4096, diversity=3),
        "rollout-beam": lambda x: mj.beam_search(ENV, x, rollout="tabu", width=4096),
        "nrpa": lambda x: mj.nrpa(ENV, x, KEY, look, iterations=100),
        "annealing": lambda x: mj.anneal(ENV, x, KEY, iterations=100),
    }[name]
    boards = _boards(16 if name.endswith("beam") else 512)
    return Program(jax.jit(lambda states: search(states).best).lower(_on(chips, boards)))


def training(part: str, chips: list[Any]) -> Program:
    """A part of the `accelerator` preset, all on one chip."""
    config, env = mj.training.preset("accelerator"), mj.training.preset_game("accelerator")
    with mock.patch.object(devices, "global_mesh", lambda: Mesh(np.array(chips), devices.AXIS)):
        trainer: Any = Trainer(env, config.recipe())
    key = _on(chips, KEY)
    state = _on(chips, trainer.learner.new_state.eval_shape(key))
    request = Request(state.weights, key, key, config.games, 1.0, 0)
    new = trainer.players.training.shapes(request).new
    empty = functools.partial(Replay.empty, new, config.replay_size, config.validation_share)
    replay = _on(chips, jax.eval_shape(empty), devices.SHARDED)
    resident = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((state, replay)))
    if part == "replay":
        return Program(trainer.add.lower(replay, _on(chips, new, devices.SHARDED), key))
    if part == "step":
        order = _on(chips, jax.ShapeDtypeStruct((config.replay_size,), jnp.int32), devices.SHARDED)
        largest = _on(chips, jax.eval_shape(Replay.largest_targets, replay))
        step = trainer.learner.step.lower(state, replay, order, 0, largest, 1.0, key)
        return Program(step)
    player = trainer.players.training if part == "self-play" else trainer.players.evaluation
    under_way = _on(chips, player.start.eval_shape(request), devices.SHARDED)
    return Program(player.advance.lower(under_way, request, np.float32(1)), 0, resident)


_POLICIES = {"gumbel": "gumbel_muzero_policy", "puct": "muzero_policy"}

PROGRAMS: dict[str, Callable[[list[Any]], Program]] = {
    **{
        f"{whose}-{kind}": functools.partial(policy, library, name)
        for kind, name in _POLICIES.items()
        for whose, library in (("mctx", mctx), ("drop-in", mj))
    },
    "drop-in-large-tree": functools.partial(policy, mj, _POLICIES["gumbel"], simulations=3000),
    **{
        name: functools.partial(tree_search, name) for name, row in METHODS.items() if row.algorithm
    },
    "mcts-many-leaves": functools.partial(
        tree_search, "mcts", boards=16, simulations=20_000, leaves=64
    ),
    "uct-2048": game_of_chance,
    **{
        name: functools.partial(whole_games, name)
        for name in ("beam", "rollout-beam", "nrpa", "annealing")
    },
    **{
        f"train-{part}": functools.partial(training, part)
        for part in ("self-play", "replay", "step", "evaluation")
    },
}
