"""The programs that `benchmarks.accelerators` compiles."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import mctx
import numpy as np
from jax.sharding import Mesh, NamedSharding

import mcts_jax as mj
from benchmarks.observed_problems import Courier, Knights
from mcts_jax import play
from mcts_jax._base import devices
from mcts_jax._base.arrays import bytes_of
from mcts_jax.config.presets import PRESETS
from mcts_jax.environment.instance import batch_size
from mcts_jax.envs import SameGame
from mcts_jax.solvers.protocol import Effort, Workload, run_steps, task_of
from mcts_jax.solvers.tree.sizing import search_bytes
from mcts_jax.solving import memory
from mcts_jax.solving.methods import NAMES, SOLVERS, resolve
from mcts_jax.training.replay import Replay
from mcts_jax.training.self_play import Request
from mcts_jax.training.trainer import Trainer

ENV, KEY = SameGame(), jax.random.key(0)
MEMORY = 0.75 * 15 * 2**30  # what JAX takes of a Colab GPU


class Program(NamedTuple):
    lowered: Any
    nodes: int = 0  # of all its trees
    resident_bytes: int = 0  # what else a run keeps on the device meanwhile
    estimate: float = 0  # the bytes that we expect, when we choose sizes


@contextlib.contextmanager
def sized_for(chips: list[Any]) -> Iterator[None]:
    """Within it, the library chooses its sizes as it would on `chips`."""
    with (
        mock.patch.object(devices, "global_mesh", lambda: Mesh(np.array(chips), devices.AXIS)),
        mock.patch.object(memory, "_own_device", lambda: chips[0]),
        mock.patch.object(memory, "device_memory", lambda: MEMORY),
    ):
        yield


def shapes_on(chips: list[Any], arguments: Any, layout: jax.P = devices.REPLICATED) -> Any:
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

    shared = shapes_on(chips, (KEY, jnp.zeros((64, 256))))
    roots = shapes_on(chips, jnp.zeros((1024, 64)), devices.SHARDED)
    return Program(jax.jit(search).lower(*shared, roots), 1024 * (simulations + 1))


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

    states = shapes_on(chips, _boards(boards), devices.SHARDED)
    return Program(jax.jit(search).lower(states, shapes_on(chips, KEY)), boards * (simulations + 1))


def game_of_chance(chips: list[Any], boards: int = 1024, simulations: int = 100) -> Program:
    env, algorithm = mj.adapters.PgxGame("2048"), mj.algorithms.uct()

    def search(states: Any, key: Any) -> Any:
        return mj.run_search(env, states, key, algorithm, num_simulations=simulations).action

    states = jax.eval_shape(lambda: mj.initial_states(env, KEY, boards))
    lowered = jax.jit(search).lower(
        shapes_on(chips, states, devices.SHARDED), shapes_on(chips, KEY)
    )
    return Program(lowered, boards * (2 * simulations + 1))


def solver(name: str, chips: list[Any], model: str | None = None) -> Program:
    """The steps that `solve` takes for 4,096 boards, with 100 simulations a move."""
    search: Any = resolve(name, ENV, model).search
    method = mj.TreeSearch(algorithm=search) if isinstance(search, mj.Algorithm) else search
    size = method.size_for(ENV, Workload(4096, 1, memory.lanes(), MEMORY, simulations=100))

    def start(states: Any, key: Any) -> Any:
        task = task_of(ENV, play.start_games(ENV, states))
        return task, size.solver.init(ENV, task, key)

    def advance(task: Any, state: Any, effort: Effort) -> Any:
        return run_steps(size.solver, ENV, task, state, effort)

    run = shapes_on(chips, jax.eval_shape(start, _boards(size.batch), KEY))
    effort = shapes_on(chips, Effort(*jnp.ones(3)))
    lowered = jax.jit(advance, donate_argnums=1).lower(*run, effort)
    if not isinstance(method, mj.TreeSearch):
        return Program(lowered)
    return Program(lowered, estimate=size.batch * search_bytes(ENV, method.algorithm, 100))


def wide_beam(chips: list[Any]) -> Program:
    model = mj.load_model("samegame-beam-15x15")
    look = mj.LookAhead(network=model, candidates=6, policy="tabu")
    search = jax.jit(lambda x: mj.beam_search(ENV, x, look, width=4096, diversity=3).best)
    return Program(search.lower(shapes_on(chips, _boards(16))))


def training(env: Any, config: mj.training.TrainingConfig, chips: list[Any]) -> Iterator[Program]:
    """The parts of a run, all on one chip: its games, adding them to the replay, and a step."""
    trainer: Any = Trainer(env, config)
    key, players = shapes_on(chips, KEY), trainer.players
    state = shapes_on(chips, trainer.learner.new_state.eval_shape(key))
    request = Request(state.weights, key, key, config.games, 1.0, 0)
    new = shapes_on(chips, players.training.shapes(request).new, devices.SHARDED)

    def empty() -> Replay:
        replay = Replay.empty(new, config.replay_size, config.validation_share)
        return replay if new.instances is None else replay.with_rows(4 * batch_size(new.instances))

    replay = shapes_on(chips, jax.eval_shape(empty), devices.SHARDED)
    estimate = sum(trainer._bytes_needed(request, replay).values())

    for player in dict.fromkeys([players.first, players.training]):
        under_way = shapes_on(chips, player.start.eval_shape(request), devices.SHARDED)
        lowered = player.advance.lower(under_way, request, np.float32(1))
        yield Program(lowered, resident_bytes=bytes_of((state, replay)), estimate=estimate)
    yield Program(trainer.add.lower(replay, new, key), estimate=estimate)
    order = shapes_on(
        chips, jax.ShapeDtypeStruct((config.replay_size,), jnp.int32), devices.SHARDED
    )
    largest = shapes_on(chips, jax.eval_shape(Replay.largest_targets, replay))
    step = trainer.learner.take_steps.lower(state, replay, order, (0, 1), largest, 1.0, key)
    yield Program(step, estimate=estimate)


def preset(name: str, chips: list[Any]) -> Iterator[Program]:
    return training(mj.training.preset_game(name), mj.training.preset(name), chips)


def default_training(make_game: Callable[[], Any], chips: list[Any]) -> Iterator[Program]:
    env = make_game()
    return training(env, mj.training.preset_for(env), chips)


_POLICIES = {"gumbel": "gumbel_muzero_policy", "puct": "muzero_policy"}
# The automatic network has a form for each kind of observation.
_OBSERVED: dict[str, Callable[[], Any]] = {
    "board": Knights,
    "rows": Courier,
    "vector": mj.envs.ShortestWalk,
}

PROGRAMS: dict[str, Callable[[list[Any]], Program | Iterator[Program]]] = {
    **{
        f"{whose}-{kind}": functools.partial(policy, library, name)
        for kind, name in _POLICIES.items()
        for whose, library in (("mctx", mctx), ("drop-in", mj))
    },
    "drop-in-large-tree": functools.partial(policy, mj, _POLICIES["gumbel"], simulations=3000),
    **{name: functools.partial(tree_search, name) for name in NAMES if name not in SOLVERS},
    "mcts-many-leaves": functools.partial(
        tree_search, "mcts", boards=16, simulations=20_000, leaves=64
    ),
    "uct-2048": game_of_chance,
    # The portfolio has no program but its members'.
    **{f"solve-{x}": functools.partial(solver, x) for x in NAMES if x != "portfolio"},
    **{
        f"solve-planes-{name}": functools.partial(solver, name, model="samegame-planes-15x15")
        for name in ("pv-mcts", "gumbel", "policy-mcts")
    },
    "wide-beam": wide_beam,
    **{f"train-{name}": functools.partial(preset, name) for name in PRESETS},
    **{f"train-{x}": functools.partial(default_training, game) for x, game in _OBSERVED.items()},
}
