"""The network that follows from the observation, and calls that skip unwanted positions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import mcts_jax as mj
from mcts_jax.networks import AutomaticNetwork
from mcts_jax.networks.places import Layout
from mcts_jax.search.moves.guides import apply_where
from tests.toy_games import Maze, places

KEY = jax.random.key(0)
BOARD, ROWS, VECTOR = 2, 1, 0


def array(*shape, dtype=jnp.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


def with_random_weights(network):
    """Blocks start as the identity, which would hide what they do."""
    generator = np.random.default_rng(0)
    for path, weight in nnx.to_flat_state(nnx.state(network, nnx.Param)):
        if path != ("place",):
            weight[...] = jnp.asarray(generator.normal(0, 0.3, weight.shape), jnp.float32)
    return network


@pytest.mark.parametrize(
    ("observation", "actions", "kind"),
    [
        (array(6, 7, 2, dtype=bool), 7, BOARD),
        (array(4, 4, dtype=jnp.int32), 4, BOARD),
        (array(6, 6, dtype=jnp.int32), 6, ROWS),
        (array(3, 3, 2), 10, BOARD),
        (array(5, 5, dtype=jnp.int32), 4, BOARD),
        (array(3, 4), 12, BOARD),
        ({"grid": array(5, 6, 3), "piece": array(4), "turn": array()}, 120, BOARD),
        (array(20, 5), 20, ROWS),
        ({"xy": array(9, 2), "is_open": array(9, dtype=bool), "load": array()}, 9, ROWS),
        (array(9, dtype=jnp.int32), 4, VECTOR),
        (array(9), 9, VECTOR),
        (array(), 2, VECTOR),
    ],
)
def test_any_observation_gives_logits_and_a_value(observation, actions, kind):
    def outputs():
        network = AutomaticNetwork(observation, actions, channels=6, blocks=1, rngs=nnx.Rngs(0))
        return network(jax.tree.map(lambda x: jnp.zeros((3, *x.shape), x.dtype), observation))

    assert Layout.of(observation, actions).axes == kind
    assert [x.shape for x in jax.eval_shape(outputs)] == [(3, actions), (3,)]


def test_what_is_learnt_of_one_row_holds_for_all():
    network = with_random_weights(AutomaticNetwork(array(5, 3), 5, channels=4, rngs=nnx.Rngs(0)))
    rows, order = np.random.default_rng(0).normal(size=(5, 3)), [3, 0, 4, 1, 2]
    logits, values = jax.jit(lambda x: network(x))(np.stack([rows, rows[order], rows * 2]))
    np.testing.assert_allclose(logits[1], np.asarray(logits[0])[order], atol=1e-5)
    assert float(values[1]) == pytest.approx(float(values[0]), abs=1e-4) != float(values[2])


def test_the_units_of_an_observation_do_not_matter():
    @jax.jit
    def answers(observations):
        def calibrated(batch):
            network = AutomaticNetwork(array(5, 3), 5, channels=4, blocks=0, rngs=nnx.Rngs(0))
            network.calibrate(batch, "devices")
            return network(batch)

        return jax.vmap(calibrated, axis_name="devices")(observations[None])

    rows = np.random.default_rng(0).normal(size=(8, 5, 3))
    rescaled = answers(rows * [1e4, 1e-4, 1] + [0, 0, 50])
    for ours, expected in zip(rescaled, answers(rows), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-3 * abs(expected).max())


def test_a_bounded_value_stays_within_its_bounds():
    network = AutomaticNetwork(array(2), 2, blocks=0, bounded_value=True, rngs=nnx.Rngs(0))
    assert abs(network(jnp.array([[1e9, -1e9]]))[1]) == pytest.approx(2)


def costly_network(seen):
    def network(observations):
        jax.debug.callback(lambda x: seen.extend(x[:, 1].tolist()), observations)
        wide = jnp.sin(observations[:, :1] * jnp.arange(1024)[None])
        return wide[:, :4], wide.mean(1)

    return network


def test_only_the_wanted_positions_reach_a_costly_network():
    seen, wanted = [], np.arange(100) % 3 == 1
    states, network = places(np.arange(100) * 97, wanted * 2), costly_network(seen)
    sparse = jax.jit(lambda x: apply_where(network, Maze(), states, x))(wanted)
    jax.effects_barrier()
    assert seen == [0.5] * 64  # two calls of 32, which the wanted positions fill

    for ours, whole in zip(sparse, network(jax.vmap(Maze().observe)(states)), strict=True):
        np.testing.assert_allclose(ours[wanted], whole[wanted], atol=1e-4)


def test_search_asks_no_network_about_a_finished_game():
    seen, depths = [], np.arange(64) % 2 + 3
    search = mj.algorithms.pv_mcts(costly_network(seen))
    result = mj.run_search(Maze(), places(np.arange(64), depths), KEY, search, num_simulations=6)
    jax.effects_barrier()
    assert result.visits.sum() == 32 * 6
    assert seen == [0.75] * 32  # the roots that have one move left, and none of their children


@pytest.mark.parametrize("name", ["samegame-planes-15x15", "samegame-planes-7x7"])
@pytest.mark.slow
def test_a_network_with_targets_for_each_cell_plays_other_sizes(name):
    env = mj.envs.SameGame(6, 4, observation="planes")
    observations = jax.vmap(env.observe)(mj.initial_states(env, jax.random.key(0), 3))
    logits, values = jax.jit(lambda model: model(observations))(mj.load_model(name))
    assert logits.shape == (3, 24) and jnp.isfinite(values).all()
