"""The network that follows from the observation, and calls that skip unwanted positions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import mcts_jax as mj
from mcts_jax.models.interface import batch_of_one
from mcts_jax.networks import AutomaticNetwork
from mcts_jax.networks.layout import Layout
from mcts_jax.networks.policy_heads import PairsHead, PassHead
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
        (array(20, 5), 21, ROWS),
        (array(20, 2, dtype=jnp.int32), 60, ROWS),
        (array(6, 3), 36, ROWS),
        (array(6, 7, dtype=jnp.int32), 7, BOARD),
        ({"items": array(9, 3), "corner": array(3, 2, dtype=jnp.int32)}, 9, ROWS),
        ({"grid": array(5, 5, 2), "pieces": array(5, 2, dtype=jnp.int32)}, 25, BOARD),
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


@pytest.mark.parametrize(
    ("arrays", "actions", "reading"),
    [
        (
            {"grid": array(10, 10, dtype=int), "mask": array(4, 10, dtype=bool)},
            40,
            "10×10 cells ({grid}), and 40 further numbers ({mask})",
        ),
        (
            {"grid": array(8, 9, dtype=int), "pellets": array(100, 2, dtype=int)},
            5,
            "8×9 cells ({grid}), and 200 further numbers ({pellets})",
        ),
        ({"planes": array(5, 5, 3), "mask": array(5, 5)}, 25, "5×5 cells ({planes}, {mask})"),
        (
            {"bins": array(4, 2), "items": array(7, 3), "fits": array(4, 7, dtype=bool)},
            28,
            "4 rows ({bins}, {fits}), each paired with 7 rows ({items})",
        ),
    ],
)
def test_names_do_not_decide_how_an_observation_is_read(arrays, actions, reading):
    for letters in itertools.permutations("abc"[: len(arrays)]):
        names = dict(zip(arrays, letters, strict=True))
        observation = {names[name]: x for name, x in arrays.items()}
        assert Layout.of(observation, actions).describe(observation) == reading.format(**names)


@pytest.mark.parametrize(
    ("observe", "actions"),
    [
        (lambda size: array(size, size, 2), lambda size: size**2 + 1),
        (lambda size: array(size, size, 2), lambda size: 2 * size**2 + 3),
        (lambda size: array(size, 3), lambda size: size + 1),
        (lambda size: array(size, 3), lambda size: size**2),
        (lambda size: (array(size, 3), array(size + 2, 2)), lambda size: size * (size + 2)),
    ],
    ids=["a pass", "two kinds and three others", "rows and a stop", "swaps", "two sets"],
)
def test_a_network_plays_other_sizes(observe, actions):
    def logits(size):
        network = AutomaticNetwork(observe(6), actions(6), channels=4, rngs=nnx.Rngs(0))
        return network(batch_of_one(observe(size)))[0]

    for size in (5, 9):
        assert jax.eval_shape(lambda size=size: logits(size)).shape == (1, actions(size))


@pytest.mark.parametrize("pass_is_first", [False, True])
def test_a_cell_gives_the_logit_of_its_own_action_wherever_the_pass_is(pass_is_first):
    head = PassHead(1, 1, places=5, num_actions=6, dtype="float32", rngs=nnx.Rngs(0))
    chosen = jnp.eye(2)[int(pass_is_first)][None]
    head.local.kernel[...], head.others.kernel[...] = chosen, chosen[:, ::-1]
    logits = head(jnp.arange(1.0, 6.0)[None, :, None], jnp.full((1, 1), 9.0))
    assert logits[0].tolist() == ([9, 1, 2, 3, 4, 5] if pass_is_first else [1, 2, 3, 4, 5, 9])


@pytest.mark.parametrize("order", [0, 1])
def test_a_pair_gives_the_logit_of_its_own_action_in_either_order(order):
    head = PairsHead(1, 0, "float32", nnx.Rngs(0))
    head.first.kernel[...], head.second.kernel[...] = jnp.full((1, 16), 10.0), jnp.ones((1, 16))
    head.logits.kernel[...] = jnp.zeros((16, 2)).at[0, order].set(1)
    logits = head(jnp.arange(1.0, 6.0)[None, :, None], None, jnp.zeros((1, 2, 3, 0)))
    assert logits[0].tolist() == [[13, 14, 15, 23, 24, 25], [13, 23, 14, 24, 15, 25]][order]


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


@pytest.mark.parametrize(
    ("observation", "actions", "axes", "local"),
    [
        ({"boxes": array(3, 2, dtype=int), "grid": array(5, 5, 2)}, 25, BOARD, (0,)),
        ({"mask": array(4, 4), "planes": array(4, 4, 3)}, 16, BOARD, (0, 1)),
        ({"mask": array(6), "places": array(6, 2), "time": array()}, 6, ROWS, (0, 1)),
        (array(7, 3), 8, VECTOR, (0,)),
    ],
)
def test_the_first_version_reads_as_stored_models_were_trained(observation, actions, axes, local):
    assert Layout.of(observation, actions, version=1) == Layout(axes, local)
    assert Layout.of(observation, actions) != Layout(axes, local)
