"""Look-ahead, and the choices for a player who keeps the best."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax import algorithms, run_search
from mcts_jax.envs import Gomoku, SameGame
from mcts_jax.search.moves.guides import guide_of
from tests import plain_samegame as plain
from tests import toy_games as toy
from tests.toy_games import Lottery, Maze, places

KEY = jax.random.key(0)
CODES = [11, 222, 3333, 4444, 5555, 6006]
WIDE = Maze(num_actions=9, max_steps=4)


def network(observations):
    return None, 40 * observations[:, 0]


def q_of(env, code, depth, action, discount=1.0):
    child = toy.child_code(code, action)
    value = 40 * child / toy.PRIME if env.moves(child, depth + 1) else 0
    return toy.reward_of(child) + discount * value


def nodes_of(tree, number):
    tree = jax.tree.map(lambda field: np.asarray(field[number]), tree)
    return tree, range(int(tree.size))


@pytest.mark.parametrize("keep", [None, 3])
def test_priors_and_first_q_values_are_those_of_plain_python(keep):
    look = mj.LookAhead(network=network, temperature=0.4, keep=keep)
    algorithm = algorithms.pv_mcts(look, backup=mj.Backup(discount=0.9))
    depths = [0, 1, 2, 3, 3, 4]
    result = run_search(WIDE, places(CODES, depths), KEY, algorithm, num_simulations=0)
    for i, (code, depth) in enumerate(zip(CODES, depths, strict=True)):
        q = {a: q_of(WIDE, code, depth, a, 0.9) for a in WIDE.moves(code, depth)}
        q = dict(sorted(q.items(), key=lambda pair: -pair[1])[:keep])
        high, low = max(q.values(), default=0), min(q.values(), default=0)
        weights = np.array(
            [math.exp((q[a] - high) / (high - low) / 0.4) if a in q else 0 for a in range(9)]
        )
        assert result.value[i] == pytest.approx(high, abs=1e-3)
        assert result.q_values[i].tolist() == pytest.approx(
            [q.get(a, 0) for a in range(9)], abs=1e-3
        )
        assert result.policy[i].tolist() == pytest.approx(weights / (weights.sum() or 1), abs=1e-4)


def test_a_look_ahead_sees_the_opponents_value_as_a_loss():
    env = Gomoku(3, 3)
    look = mj.LookAhead(network=lambda x: (None, jnp.full(len(x), 0.25)))
    states = mj.initial_states(env, KEY, 2)
    legal = jax.vmap(env.legal_actions)(states)
    assert guide_of(look).predict(env, states, legal, KEY).value.tolist() == [-0.25] * 2


@pytest.mark.parametrize("candidates", [None, 2])
def test_rollouts_take_the_best_of_their_candidates(candidates):
    guide = mj.LookAhead(network=network, temperature=0.0, candidates=candidates)
    states = places([CODES[0]] * 300)
    evaluate = jax.jit(
        lambda x: x(WIDE, states, jax.vmap(WIDE.legal_actions)(states), KEY, mj.Backup())
    )
    _, values, playout = jax.device_get(evaluate(mj.Rollouts(guide=guide)))
    for actions, length, value in zip(playout.actions, playout.length, values, strict=True):
        assert WIDE.replay(CODES[0], actions[:length]) == value
    ranked = sorted(WIDE.moves(CODES[0], 0), key=lambda a: q_of(WIDE, CODES[0], 0, a))
    shares = [np.mean(playout.actions[:, 0] == action) for action in ranked]
    # The best of two is the k-th worst with a chance of k in (n choose 2).
    weights = np.arange(len(ranked)) if candidates else np.eye(len(ranked))[-1]
    assert shares == pytest.approx(weights / weights.sum(), abs=0.07) and shares[0] == 0


@pytest.mark.parametrize("policy", SameGame.rollout_policies)
def test_samegame_draws_every_group_and_the_tabu_colour_last(policy):
    env = SameGame(5, 4, 3)
    states = jax.jit(lambda: env.rollout(mj.initial_states(env, KEY, 60), KEY, max_steps=3)[3])()
    drawn = jax.jit(lambda: env.sample_actions(states, KEY, policy=policy, count=10))()
    grids = np.asarray(jax.vmap(env.to_grid)(states))
    for board, grid, actions in zip(
        plain.boards_of(env, states), grids, drawn.tolist(), strict=True
    ):
        cells = [divmod(action, 4) for action in actions if action >= 0]
        assert set(cells) == set(plain.groups(board)) and min(actions[: len(cells)], default=0) >= 0
        main = np.argsort(np.bincount(grid[grid >= 0], minlength=3), kind="stable")[-1]
        is_main = [grid[3 - y, x] == main for x, y in cells]
        assert policy == "uniform" or is_main == sorted(is_main)


@pytest.mark.parametrize("leaves", [1, 4])
def test_a_max_backup_is_the_best_below_and_ends_as_exhaustive_search(leaves):
    env = Maze(num_actions=4, max_steps=4)
    algorithm = algorithms.pv_mcts(
        mj.LookAhead(network=network), c=500.0, backup=mj.MaxBackup(), leaves=leaves
    )
    few, many = (
        run_search(env, places(CODES), KEY, algorithm, num_simulations=n, max_nodes=200)
        for n in (12, 400)
    )
    assert many.value.tolist() == [env.optimum(code) for code in CODES]
    tree, nodes = nodes_of(few.tree, 0)
    for node in nodes:
        code, depth = int(tree.states.code[node]), int(tree.states.depth[node])
        q = {a: q_of(env, code, depth, a) for a in env.moves(code, depth)}
        q |= {
            tree.action[x]: tree.reward[x] + tree.value[x] for x in nodes if tree.parent[x] == node
        }
        assert tree.value[node] == pytest.approx(max(q.values(), default=0), abs=1e-3)


@pytest.mark.parametrize("leaves", [pytest.param(1, marks=pytest.mark.exhaustive), 3])
@pytest.mark.slow
def test_duplicates_are_dropped_and_the_optimum_is_not(leaves):
    env = SameGame(4, 4, 3, observation="one-hot")
    look = mj.LookAhead(network=lambda x: (None, x[:, 0, 0, 1]))
    states, sizes = mj.initial_states(env, KEY, 8), []
    for drop in (False, True):
        algorithm = algorithms.pv_mcts(
            look, c=1e4, backup=mj.MaxBackup(), drop_duplicates=drop, leaves=leaves
        )
        result = run_search(env, states, KEY, algorithm, num_simulations=3000, max_nodes=1500)
        assert result.solution.score.tolist() == list(
            map(plain.optimum, plain.boards_of(env, states))
        )
        sizes.append(result.tree.size.sum())
    assert sizes[1] < 0.6 * sizes[0]


@pytest.mark.slow
def test_a_known_solution_becomes_nodes():
    env, states = Maze(max_steps=6), places(CODES)
    known = mj.beam_search(env, states, width=50).best
    algorithm = algorithms.mcts(backup=mj.MixedBackup(max_weight=1.0))
    result = run_search(env, states, KEY, algorithm, num_simulations=0, solution=known)
    assert (result.solution.score >= known.score).all()
    assert result.q_values[np.arange(6), known.actions[:, 0]].tolist() == known.score.tolist()
    for number, length in enumerate(known.length.tolist()):
        tree, nodes = nodes_of(result.tree, number)
        assert tree.action[1 : len(nodes)].tolist() == known.actions[number, :length].tolist()
        assert tree.parent[: len(nodes)].tolist() == list(range(-1, length))


@pytest.mark.slow
def test_restarts_and_an_added_solution_play_legal_games_that_score_more():
    env, codes = Maze(num_actions=9, max_steps=6), list(range(0, 9000, 90))
    once = mj.play_games(env, places(codes), KEY, algorithms.mcts(), num_simulations=3)
    algorithm = algorithms.sp_mcts(restarts=3, add_best_solution=True, keep_tree=True)
    again = mj.play_games(env, places(codes), KEY, algorithm, num_simulations=3)
    solved = mj.solve(env, places(codes), simulations=3, method=algorithm, progress=False)
    for best, simulations in (
        (again.best, again.simulations),
        (solved.solution, solved.simulations),
    ):
        for code, actions, length, score in zip(codes, *jax.device_get(best), strict=True):
            assert env.replay(code, actions[:length]) == score
        assert best.score.mean() > once.best.score.mean() + 20
        assert simulations.sum() > 3.5 * once.simulations.sum()


@pytest.mark.parametrize(
    ("env", "choices", "cause"),
    [
        (WIDE, {"drop_duplicates": True}, "LookAhead"),
        (Lottery(), {"backup": mj.MaxBackup()}, "without chance"),
        (Gomoku(3, 3), {"backup": mj.MixedBackup()}, "one player"),
        (Gomoku(3, 3), {"restarts": 1}, "one player"),
    ],
)
def test_what_does_not_combine_is_named(env, choices, cause):
    states = mj.initial_states(env, KEY, 1)
    with pytest.raises(ValueError, match=cause):
        mj.play_games(env, states, KEY, algorithms.mcts(**choices), num_simulations=2)
