"""What a real accelerator does differently from this machine, by mocks of it."""

import functools
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mcts_jax as mj
from benchmarks.as_if import as_if_on
from mcts_jax._base import devices
from mcts_jax.solving import memory
from mcts_jax.training import optimizers, preset, preset_for
from mcts_jax.training.budget import Budget
from mcts_jax.training.reporting import Display
from mcts_jax.training.self_play import Request
from mcts_jax.training.trainer import Trainer
from tests.toy_games import Maze, places

KEY, GIB = jax.random.key(0), 2**30
TINY = preset("smoke", network="dense", blocks=1, evaluate_every=0)


def pretend(monkeypatch, platform="gpu", stats=None, **attributes):
    device = types.SimpleNamespace(platform=platform, memory_stats=lambda: stats, **attributes)
    monkeypatch.setattr(memory, "_own_device", lambda: device)


@pytest.mark.parametrize(
    ("device", "free"),
    [
        ({"stats": {"bytes_limit": 20 * GIB, "bytes_in_use": 4 * GIB}}, 16),
        ({"stats": {"bytes_in_use": 4 * GIB}}, 4),
        ({"stats": {"bytes_limit": 0}, "device_memory_bytes_limit": 64 * GIB}, 64),
        ({"stats": None}, 8),
    ],
)
def test_a_gpu_never_counts_on_the_memory_of_its_host(device, free, monkeypatch):
    monkeypatch.setattr(memory.devices, "free_memory", lambda: 512 * GIB)
    pretend(monkeypatch, **device)
    assert memory.device_memory() == free * GIB


@pytest.mark.parametrize(("multiprocessors", "lanes"), [(40, 16_384), (108, 65_536), (132, 65_536)])
def test_a_larger_gpu_gets_more_lanes(multiprocessors, lanes, monkeypatch):
    pretend(monkeypatch, core_count=multiprocessors)
    assert memory.lanes() == lanes


def test_the_first_launch_of_a_program_is_not_on_the_clock():
    launches = []

    def load_kernels(code):
        time.sleep(0 if launches else 2)
        launches.append(time.perf_counter())
        return np.zeros_like(code)

    class SlowToLoad(Maze):
        def step(self, state, action):
            nothing = jax.pure_callback(
                load_kernels, state.code, state.code, vmap_method="expand_dims"
            )
            return super().step(state._replace(code=state.code + nothing), action)

    env, states = SlowToLoad(), places([11])
    launches.append(0)
    mj.solve(env, states, method="greedy", simulations=1, progress=False)  # which checks the game
    launches.clear()
    result = mj.solve(env, states, method="nrpa", seconds=0.2, progress=False)
    assert launches and result.seconds < 2


def test_a_gpu_without_bfloat16_is_expected_to_keep_float32(monkeypatch):
    def kept_bytes(capability, bfloat16):
        trainer = Trainer(mj.envs.SameGame(5, 5), preset("smoke", bfloat16=bfloat16))
        weights = trainer.learner.new_state.eval_shape(KEY).weights
        new = trainer.players.training.shapes(Request(weights, KEY, KEY, 4, 1.0)).new
        replay = jax.eval_shape(lambda: mj.training.replay.Replay.empty(new, 64, 0.1))
        with monkeypatch.context() as patch:
            patch.setattr(devices, "compute_capability", lambda: capability)
            return trainer.learner.activation_bytes(weights, replay)

    on_a_t4 = kept_bytes("7.5", bfloat16=True)
    assert on_a_t4 == pytest.approx(kept_bytes("8.0", bfloat16=False), rel=0.1)
    assert on_a_t4 > 1.3 * kept_bytes("10.0", bfloat16=True)


def test_a_run_says_how_long_it_expects_to_take(capsys):
    history = [{"generation": x, "seconds": 5000 if x == 1 else 480} for x in (1, 2, 3)]
    budget = Budget(preset("accelerator"), [])
    for done in (1, 3):
        Display(None, visible=True).generation(
            history[done - 1], budget.seconds_left(history[:done])
        )
    first, third = capsys.readouterr().out.splitlines()
    assert "left" not in first and third.endswith("about 39.6 hours left")


def test_stacked_weights_move_as_they_would_alone():
    shapes = {"a": (3, 4, 16), "b": (3, 4, 16), "c": (20, 9), "d": (16,), "e": (16,), "f": (16, 1)}
    rng = np.random.default_rng(0)
    weights, *gradients = (
        {name: jnp.array(rng.normal(size=x), jnp.float32) for name, x in shapes.items()}
        for _ in range(3)
    )
    matrix = optax.contrib.MuonDimensionNumbers
    axes = dict.fromkeys(shapes) | {"a": matrix((0, 1), 2), "b": matrix((0, 1), 2), "c": matrix()}
    alone = optax.contrib.muon(
        -1.0, beta=0.9, weight_decay=0.02, muon_weight_dimension_numbers=axes
    )

    @functools.partial(jax.jit, static_argnums=0)
    def two_steps(optimizer):
        state = optimizer.init(weights)
        for each in gradients:
            direction, state = optimizer.update(each, state, weights)
        return direction, state

    ours, theirs = two_steps(optimizers.optimizer_of(preset_for(Maze()))), two_steps(alone)
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)  # so stored runs still open
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-4), ours, theirs)


@pytest.mark.slow
def test_several_steps_in_a_call_learn_what_single_steps_do():
    def learnt():
        trainer = Trainer(Maze(), TINY.replace(batch_size=4))
        state = trainer.first_state(warm=False)
        played = trainer.players.training(
            Request(state.train_state.weights, KEY, KEY, 16, 1.0), print
        )
        replay = state.replay.add(played.new, KEY, 0.1)
        assert played.moves == played.new.valid.sum()
        return trainer, (state.train_state, replay)

    trainer, start = learnt()
    assert (start[1].training.total // 4) % 8  # so the last call has fewer steps
    expected = trainer.learner.fit(*start, KEY, 1, print)
    with as_if_on("gpu"):
        found = Trainer(Maze(), TINY.replace(batch_size=4)).learner.fit(*start, KEY, 1, print)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-4), found, expected)
