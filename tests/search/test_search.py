"""One search: against plain Python, against exhaustive search, and at its edges."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax import algorithms, run_search
from mcts_jax.envs import RandomWalk, SameGame, ShortestWalk
from tests import plain_search
from tests.conftest import enable_x64
from tests.toy_games import Hashed, Lottery, Maze, child_code, places

pytestmark = pytest.mark.usefixtures("strict")
KEY = jax.random.key(0)
CODES = [11, 222, 3333, 4444, 5555, 6006]
PLAIN = algorithms.mcts()


@pytest.mark.parametrize(
    ("choices", "plain"),
    [
        ({}, {}),
        ({"normalization": mj.GlobalBounds()}, {"scale": plain_search.global_bounds}),
        (
            {
                "normalization": mj.NoNormalization(),
                "selection": mj.PUCT(c=150.0),
                "backup": mj.TemporalDifference(trace_decay=0.6, discount=0.9),
            },
            {"scale": plain_search.unscaled, "c": 150, "decay": 0.6, "discount": 0.9},
        ),
        ({"parallelism": mj.RelativeVirtualLoss(leaves=7, weight=0.1)}, {"leaves": 7, "loss": 0.1}),
        ({"parallelism": mj.UnobservedCounts(leaves=4)}, {"leaves": 4}),
    ],
    ids=["max-min", "global", "sarsa", "relative-loss", "wu-uct"],
)
def test_statistics_equal_those_of_plain_python(choices, plain):
    env = Maze(num_actions=9, max_steps=4)
    algorithm = mj.Algorithm(evaluator=Hashed(), selection=mj.PUCT(c=4.0)).replace(**choices)
    result = jax.device_get(run_search(env, places(CODES), KEY, algorithm, num_simulations=90))
    for i, code in enumerate(CODES):
        root = plain_search.search(env, code, 90, **{"c": 4, "scale": plain_search.max_min} | plain)
        visits = {action: count for action, count in enumerate(result.visits[i]) if count}
        assert visits == {action: child.visits for action, child in root.children.items()}
        assert result.value[i] == pytest.approx(root.value, abs=1e-3)


def test_choices_that_differ_only_in_class_never_share_a_program():
    """`jit` looks a program up by the structure of its arguments."""

    class Own(mj.Normalization):
        pass

    choices = [mj.MaxMin(), mj.GlobalBounds(), mj.ReturnsSeen(), mj.NoNormalization(), Own()]
    structures = [jax.tree.structure(mj.Algorithm(normalization=each)) for each in choices]
    assert [structures.count(each) for each in structures] == [1] * len(choices)


@pytest.mark.parametrize(
    "algorithm",
    [
        PLAIN,
        algorithms.uct(normalization=mj.ReturnsSeen()),
        algorithms.gumbel(leaves=3),
        algorithms.sarsa_uct(new_nodes=None, selection=mj.Greedy(epsilon=0.8, final_epsilon=0.2)),
        algorithms.uct(
            normalization=mj.FixedBounds(low=-100.0, high=200.0),
            parallelism=mj.VirtualLoss(leaves=4, pseudo_count=1.0),
        ),
        algorithms.uct(parallelism=mj.LeafParallel(leaves=4)),
        algorithms.uct(parallelism=mj.RootParallel(leaves=4)),
    ],
    ids=["mcts", "uct", "gumbel", "sarsa-greedy", "tree-p", "leaf-p", "root-p"],
)
@pytest.mark.usual_cases("mcts", "gumbel", "tree-p", "root-p")
def test_the_solution_is_optimal_and_every_simulation_is_counted(algorithm):
    env, depths = Maze(max_steps=3), [0, 0, 1, 2, 3, 0]
    with jax.debug_nans(True):
        result = run_search(env, places(CODES, depths), KEY, algorithm, num_simulations=400)
    result = jax.device_get(result)
    for code, depth, actions, length, score in zip(CODES, depths, *result.solution, strict=True):
        assert env.replay(code, actions[:length], depth) == score
        # Halving drops actions for good, so Gumbel search may never see the best game.
        assert score == env.optimum(code, depth) or isinstance(algorithm.selection, mj.Gumbel)
    live = np.array(depths) < 3
    np.testing.assert_array_equal(result.visits.sum(-1), 400 * live)
    np.testing.assert_array_equal(result.simulations, 400 * live)
    np.testing.assert_allclose(result.policy.sum(-1), live, atol=1e-5)
    np.testing.assert_array_equal(result.action == mj.NO_ACTION, ~live)


@pytest.mark.parametrize("simulations", [0, 1, 50])
@pytest.mark.parametrize("algorithm", [PLAIN, algorithms.gumbel(leaves=2)], ids=["mcts", "gumbel"])
def test_tiny_budgets_one_move_roots_and_a_full_tree(algorithm, simulations):
    env = Maze(num_actions=2)
    result = run_search(
        env, places(range(40)), KEY, algorithm, num_simulations=simulations, max_nodes=4
    )
    result = jax.device_get(result)
    assert any(len(env.moves(code, 0)) == 1 for code in range(40))
    for code in range(40):
        moves, length = env.moves(code, 0), result.solution.length[code]
        assert result.action[code] in (moves or [mj.NO_ACTION])
        assert set(np.flatnonzero(result.policy[code])) <= set(moves)
        assert result.visits[code].sum() == simulations * bool(moves)
        assert (
            env.replay(code, result.solution.actions[code, :length]) == result.solution.score[code]
        )
    assert result.tree.size.max() == min(simulations + 1, 4)


def test_equal_values_are_chosen_between_at_random():
    env = RandomWalk(101, max_steps=5)
    states = mj.initial_states(env, KEY, 400)
    result = run_search(env, states, KEY, algorithms.uct(), num_simulations=4)
    assert result.action.mean() == pytest.approx(0.5, abs=0.1)


def test_a_depth_limit_holds():
    result = run_search(Maze(), places(CODES), KEY, PLAIN.replace(max_depth=1), num_simulations=30)
    assert result.tree.parent.max() == 0
    assert (result.visits.sum(-1) == 30).all()


@pytest.mark.parametrize("algorithm", [PLAIN, algorithms.gumbel(leaves=3)], ids=["mcts", "gumbel"])
def test_a_game_never_sees_an_illegal_move(algorithm):
    verdicts = []

    @dataclasses.dataclass(frozen=True)
    class Watched(Maze):
        def step(self, state, action):
            jax.debug.callback(verdicts.append, self.legal_actions(state)[action])
            return super().step(state, action)

    games = mj.play_games(
        Watched(), places(CODES, [0, 1, 2, 3, 4, 0]), KEY, algorithm, num_simulations=7
    )
    jax.effects_barrier()
    assert games.finished.all()
    assert len(verdicts) > 100 and all(verdicts)


def test_bfloat16_networks_keep_exact_counts_and_means():
    def network(observations):
        ones = jnp.ones(len(observations), jnp.bfloat16)
        return jnp.zeros((len(observations), 2), jnp.bfloat16), ones

    env, algorithm = RandomWalk(101), algorithms.pv_mcts(network, keep_tree=False, max_depth=3)
    result = run_search(env, mj.initial_states(env, KEY, 1), KEY, algorithm, num_simulations=5000)
    assert result.visits.tolist() == [[2500, 2500]]
    assert result.value[0] == 1


@pytest.mark.every_platform
@pytest.mark.slow
def test_64_bit_mode_and_nan_checks():
    env = SameGame(4, 4, 2)
    with enable_x64(True), jax.debug_nans(True):
        states = mj.initial_states(env, KEY, 4)
        for algorithm in (algorithms.gumbel(leaves=2, keep_tree=True), algorithms.sarsa_uct()):
            assert mj.play_games(env, states, KEY, algorithm, num_simulations=8).finished.all()


def test_a_network_of_nans_still_gives_legal_moves():
    def network(observations):
        return jnp.full((len(observations), 4), jnp.nan), jnp.full(len(observations), jnp.nan)

    result = run_search(Maze(), places(CODES), KEY, algorithms.gumbel(network), num_simulations=9)
    assert all(a in Maze().moves(code, 0) for code, a in zip(CODES, result.action, strict=True))


def test_changing_numbers_or_weights_compiles_nothing():
    traces = []

    def network(weight, observations):
        traces.append(weight)
        return jnp.zeros((len(observations), 4)), weight * observations[:, 0]

    values = []
    for number in (1.0, 2.0):
        algorithm = algorithms.pv_mcts(jax.tree_util.Partial(network, number), c=number)
        result = run_search(
            Maze(), places(CODES), KEY, algorithm, num_simulations=int(number), max_nodes=9
        )
        values.append((len(traces), float(result.tree.estimate[0, 0])))
    assert values[1] == (values[0][0], 2 * values[0][1])


def test_root_noise_changes_only_the_roots_legal_priors():
    algorithm = mj.Algorithm(selection=mj.PUCT(dirichlet_alpha=0.3, dirichlet_fraction=0.5))
    result = run_search(Maze(), places([11] * 2000), KEY, algorithm, num_simulations=0)
    moves = Maze().moves(11, 0)
    priors, count = np.asarray(result.policy)[:, moves], len(moves)
    np.testing.assert_allclose(priors.sum(1), 1, atol=1e-5)
    dirichlet_variance = (count - 1) / count**2 / (0.3 * count + 1)
    np.testing.assert_allclose(priors.var(0), dirichlet_variance / 4, rtol=0.1)


@pytest.mark.every_platform
@pytest.mark.slow
def test_search_runs_inside_vmap_scan_and_shard_map():
    def visits(states):
        algorithm = mj.Algorithm(evaluator=Hashed())
        return run_search(Maze(), states, KEY, algorithm, num_simulations=12).visits

    states = places(np.reshape(CODES, (3, 2)))
    expected = visits(places(CODES))
    np.testing.assert_array_equal(jax.vmap(visits)(states).reshape(6, -1), expected)
    np.testing.assert_array_equal(jax.lax.map(visits, states).reshape(6, -1), expected)

    env, mesh = SameGame(3, 3, 2), jax.sharding.Mesh(np.array(jax.devices()[:1]), "boards")

    def scores(states):
        return mj.play_games(env, states, KEY, PLAIN, num_simulations=5).best.score

    boards = mj.initial_states(env, KEY, 4)
    sharded = jax.shard_map(scores, mesh=mesh, in_specs=jax.P("boards"), out_specs=jax.P("boards"))
    np.testing.assert_array_equal(jax.jit(sharded)(boards), scores(boards))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.every_platform
@pytest.mark.slow
def test_whole_games_lower_for_accelerators_without_callbacks_or_64_bits(platform):
    env, algorithm = SameGame(), algorithms.mcts(rollout="tabu", leaves=4, keep_tree=True)
    play = jax.jit(lambda s, k: mj.play_games(env, s, k, algorithm, num_simulations=16).best.score)
    states = jax.eval_shape(lambda: mj.initial_states(env, KEY, 8))
    module = jax.export.export(play, platforms=[platform])(states, KEY).mlir_module()
    assert not re.search(r"custom_call @\w*callback", module) and "stablehlo.while" in module
    assert "xf64>" not in module


def test_one_leaf_in_flight_is_sequential_search():
    search = functools.partial(run_search, Maze(), places(CODES), KEY, num_simulations=40)
    expected = search(mj.Algorithm()).tree.value
    for scheme in (mj.VirtualLoss(), mj.RootParallel(), mj.LeafParallel()):
        np.testing.assert_array_equal(search(mj.Algorithm(parallelism=scheme)).tree.value, expected)


@pytest.mark.parametrize(("env", "best"), [(RandomWalk(7, 100), 1), (ShortestWalk(7, 100), -2)])
def test_search_solves_the_walks(env, best):
    games = mj.play_games(env, mj.initial_states(env, KEY, 8), KEY, PLAIN, num_simulations=100)
    assert (games.best.score == best).all()


def test_a_stochastic_game_is_valued_by_its_mean_and_not_by_its_key():
    states = mj.initial_states(Lottery(), KEY, 64)
    result = run_search(Lottery(), states, KEY, algorithms.uct(c=3.0), num_simulations=1000)
    assert result.solution is None
    assert (result.action == 0).all()
    np.testing.assert_allclose(result.q_values.mean(0), [3, 2], atol=0.1)


def test_cut_rollouts_bootstrap_from_the_network_and_mix_with_it():
    def network(observations):
        position = observations.argmax(-1).astype(jnp.float32)
        return jnp.broadcast_to(jnp.array([0.0, 30.0]), (len(position), 2)), 10 * position

    env = ShortestWalk(21)
    evaluator = mj.Rollouts(network=network, guide=network, max_steps=3, value_weight=0.25)
    states = mj.initial_states(env, KEY, 2)
    result = run_search(env, states, KEY, mj.Algorithm(evaluator=evaluator), num_simulations=0)
    np.testing.assert_allclose(result.value, 0.25 * 100 + 0.75 * (-3 + 130))
    assert not result.solution.found.any()


def test_a_subtree_keeps_its_statistics_and_makes_room():
    env, algorithm = Maze(), mj.Algorithm(evaluator=Hashed())
    first = run_search(env, places(CODES), KEY, algorithm, num_simulations=40)
    kept = jax.jit(mj.subtree)(first.tree, first.action, room=35)
    np.testing.assert_array_equal(kept.visits[:, 0], first.visits.max(-1))
    np.testing.assert_array_equal(kept.states.code[:, 0], child_code(np.array(CODES), first.action))
    assert kept.size.max() == 6

    states = places(kept.states.code[:, 0], 1)
    tree = jax.device_get(
        run_search(env, states, KEY, algorithm, num_simulations=35, tree=kept).tree
    )
    np.testing.assert_array_equal(tree.visits[:, 0], kept.visits[:, 0] + 35)
    for i, size in enumerate(tree.size):
        codes, parents = tree.states.code[i, :size], tree.parent[i, 1:size]
        assert (codes[1:] == child_code(codes[parents], tree.action[i, 1:size])).all()
        for node in range(size):
            children, empty = np.split(tree.children[i, node], [tree.num_children[i, node]])
            assert not empty.any()
            assert list(children) == list(np.flatnonzero(parents == node) + 1)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: run_search(Maze(), Maze().init(KEY), KEY, PLAIN, num_simulations=1), "batch"),
        (lambda: run_search(Maze(), places([1]), KEY, PLAIN, num_simulations=-1), "at least 0"),
        (lambda: run_search(Maze(), places([1]), KEY, "mcts", num_simulations=1), "Algorithm"),
        (lambda: algorithms.mcts(leaves=0), "leaves"),
        (lambda: algorithms.mcts(commit="best"), "commit"),
        (
            lambda: run_search(
                Maze(), places([1]), KEY, algorithms.mcts(rollout="tabu"), num_simulations=1
            ),
            "no rollout policy",
        ),
    ],
)
def test_mistakes_are_named(attempt, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        attempt()
