"""Networks as people have them, on observations that are any pytree."""

from typing import Any, NamedTuple

import equinox as eqx
import haiku as hk
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx

import mcts_jax as mj
from mcts_jax import training
from mcts_jax.models.agent import stored_weights
from tests.random_games import Solitaire, positions

KEY = jax.random.key(0)


class View(NamedTuple):
    place: jax.Array
    further: dict[str, Any]


class Viewed(Solitaire):
    def observe(self, state):
        return View(super().observe(state), {"is_odd": (state.place % 2 == 1)[None], "more": ()})


def features(view):
    return view.place + view.further["is_odd"]


class NnxNet(nnx.Module):
    def __init__(self, rngs):
        self.norm, self.drop = nnx.BatchNorm(4, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
        self.heads = nnx.Linear(4, 4, rngs=rngs)

    def __call__(self, view):
        y = self.heads(self.drop(self.norm(features(view))))
        return y[:, :3], y[:, 3]


class LinenNet(linen.Module):
    num_actions: int

    @linen.compact
    def __call__(self, view, train):
        x = linen.BatchNorm(use_running_average=not train)(features(view))
        y = linen.Dense(self.num_actions + 1)(linen.Dropout(0.5, deterministic=not train)(x))
        return y[:, :-1], y[:, -1:]


class EquinoxNet(eqx.Module):
    mlp: eqx.nn.MLP
    drop: eqx.nn.Dropout
    num_actions: int

    def __call__(self, view):
        y = jax.vmap(self.mlp)(self.drop(features(view)))
        return y[:, : self.num_actions], y[:, -1]


@hk.without_apply_rng
@hk.transform
def haiku_net(view):
    y = hk.Linear(4)(features(view))
    return y[:, :3], y[:, 3]


STATES = positions(range(3))._replace(place=jnp.arange(3))
VIEWS = jax.vmap(Viewed().observe)(STATES)


def of_nnx(key):
    evaluating = NnxNet(nnx.Rngs(key))
    evaluating.eval()
    return NnxNet(nnx.Rngs(key)), evaluating(VIEWS)


def of_linen(key):
    variables = LinenNet(3).init(key, VIEWS, train=False)
    return LinenNet(3).bind(variables), LinenNet(3).apply(variables, VIEWS, train=False)


def of_haiku(key):
    params = haiku_net.init(key, VIEWS)
    return jax.tree_util.Partial(haiku_net.apply, params), haiku_net.apply(params, VIEWS)


def of_equinox(key):
    network = EquinoxNet(eqx.nn.MLP(4, 4, 8, 1, key=key), eqx.nn.Dropout(0.5), 3)
    return network, eqx.nn.inference_mode(network)(VIEWS)


@pytest.mark.parametrize("make", [of_nnx, of_linen, of_haiku, of_equinox])
def test_a_network_is_searched_as_it_comes_and_new_weights_compile_nothing(make):
    traces = []

    @jax.jit
    def values(algorithm):
        traces.append(1)
        return mj.run_search(Viewed(), STATES, KEY, algorithm, num_simulations=0).value

    for key in jax.random.split(KEY):
        network, (_, expected) = make(key)
        np.testing.assert_allclose(values(mj.algorithms.gumbel(network)), expected.ravel(), 1e-5)
    assert len(traces) == 1
    assert make is not of_nnx or network.drop.deterministic is False  # the user's is left alone

    solved = mj.solve(Viewed(), positions([5]), model=network, simulations=30, progress=False)
    assert solved.solution.score[0] == max(Viewed().q_values(5).values())


def test_a_linen_module_without_weights_is_refused():
    with pytest.raises(TypeError, match="bind"):
        mj.algorithms.gumbel(LinenNet(3))


@pytest.mark.parametrize("network", [NnxNet, LinenNet, None], ids=["nnx", "linen", "built-in"])
@pytest.mark.slow
def test_training_takes_pytree_observations(network, tmp_path):
    env, kind = Viewed(), {} if network else {"network": "dense"}
    config = training.preset("smoke", generations=2, evaluate_every=0, **kind)
    first = training.train(env, config.replace(generations=1), tmp_path, network=network)
    model = training.train(env, config, tmp_path, network=network, resume=True)
    loaded = mj.load_model(tmp_path, network=network)
    jax.tree.map(np.testing.assert_array_equal, loaded(VIEWS), model(VIEWS))
    before, after = (stored_weights(x.network, None)[0] for x in (first, model))
    moved = [name for name in before if not np.array_equal(before[name], after[name])]
    assert any(x.endswith("kernel") for x in moved)
    assert network is None or any(x.endswith("mean") for x in moved)
    assert mj.solve(env, positions([5]), model=loaded, simulations=8).solution.length[0] == 3
