"""The public parts of a training loop, and what a search's result has to show."""

import json

import jax
import jax.numpy as jnp
import mctx
import numpy as np
import pytest
from scipy import stats

import mcts_jax as mj
from benchmarks.models import table_model
from examples import alphazero
from mcts_jax import algorithms, training
from mcts_jax.envs import Gomoku, SameGame
from tests.random_games import Gamble
from tests.test_in_jax import KEY, Wander, network


def test_the_policy_loss_teaches_the_priors_that_a_search_reads():
    env = SameGame(3, 2, 3)
    states = env.from_grids([[[0, 1, 1], [0, 0, 2]]])
    policy = jnp.array([[0.1, 0, 0, 0.9, 0, 0]])  # the smaller group is the better

    def step(_, logits):
        return logits - jax.grad(lambda x: training.policy_loss(env, states, x, policy)[0])(logits)

    logits = jax.lax.fori_loop(0, 300, step, jnp.zeros((1, 6)))
    search = algorithms.pv_mcts(lambda _: (logits, jnp.zeros(1)))
    result = mj.run_search(env, states, KEY, search, num_simulations=0)
    np.testing.assert_allclose(result.policy, policy, atol=1e-3)
    with pytest.raises(ValueError, match=r"must have the shape \(1, 6\)"):
        training.policy_loss(env, states, logits[0], policy)
    with pytest.raises(ValueError, match="one shape"):
        training.value_loss(jnp.zeros((3, 1)), jnp.zeros(3))


def test_lambda_returns_end_with_their_game_and_bootstrap_where_they_are_cut():
    rewards, discounts, values = jnp.array([[1, 2, 3, 4], [-1, 0, 1, 1], [10, 20, 30, 40]])
    returns = training.lambda_returns(rewards, discounts, values, 0.75)
    assert returns.tolist() == [0.25 * 10 + 0.75 * (1 - 2), 2, 0.25 * 30 + 0.75 * (3 + 40), 40]


@pytest.mark.parametrize(
    ("env", "search"),
    [(Wander(), algorithms.pv_mcts(network)), (Gomoku(size=3, line=3), algorithms.uct())],
)
def test_self_play_records_real_games_and_starts_new_ones(env, search):
    games, parts = mj.start_games(env, mj.initial_states(env, KEY, 3)), []
    for key in jax.random.split(KEY):
        options = {"num_simulations": 6, "num_moves": 10, "sampled_moves": 2}
        games, moves = mj.play_moves(env, games, key, search, **options)
        parts.append(moves)
    moves = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *parts)
    after, rewards = jax.jit(jax.vmap(jax.vmap(env.step)))(moves.states, moves.action)
    legal, legal_after = map(jax.jit(jax.vmap(jax.vmap(env.legal_actions))), (moves.states, after))
    assert moves.is_last.sum(1).min() >= 2 and not moves.policy[~legal].any()

    for lane in range(3):
        score, length, side = 0.0, 0, 1
        for move, action in enumerate(moves.action[lane]):
            if legal[lane, move].any():
                assert legal[lane, move, action] and moves.reward[lane, move] == rewards[lane, move]
                score, length = score + side * rewards[lane, move], length + 1
                is_last = not legal_after[lane, move].any() or length == env.max_steps
            else:
                is_last = action == mj.NO_ACTION
            turn = -1 if isinstance(env, Gomoku) else 1
            assert (moves.score[lane, move], moves.is_last[lane, move]) == (score, is_last)
            assert moves.discount[lane, move] == (0 if is_last else turn)
            score, length, side = (0.0, 0, 1) if is_last else (score, length, side * turn)
    for played, recorded in zip(*map(jax.tree.leaves, (after, moves.states)), strict=True):
        goes_on = ~moves.is_last[:, :-1]
        np.testing.assert_array_equal(played[:, :-1][goes_on], recorded[:, 1:][goes_on])


def test_an_empty_tree_starts_a_scan_that_keeps_trees():
    env, search, states = Wander(), algorithms.gumbel(network), jnp.array([1, 2])

    def move(carry, key):
        states, tree = carry
        result = mj.run_search(env, states, key, search, num_simulations=8, tree=tree)
        kept = mj.subtree(result.tree, result.action, room=8)
        return (jax.vmap(env.step)(states, result.action)[0], kept), result.visits.sum(1)

    empty = mj.empty_tree(env, states, search, num_simulations=8)
    _, visits = jax.lax.scan(move, (states, empty), jax.random.split(KEY))
    assert empty.capacity == 17 and (visits[0] == 8).all() and (visits[1] > 8).any()


@pytest.mark.slow
def test_a_learned_game_is_searched_as_mctx_searches_its_model():
    params, root, step = table_model(3, 4, 1.0)
    invalid = jnp.eye(3, 4)

    @jax.jit
    def search(params):
        game = mj.adapters.LearnedGame(params, root, step, invalid)
        algorithm = mj.Algorithm(
            selection=mj.PUCT(c=1.25, c_base=19652.0),
            normalization=mj.ParentAndSiblings(),
            evaluator=mj.ValueNetwork(network=game.network),
        )
        return mj.run_search(game, game.states, KEY, algorithm, num_simulations=24)

    ours = search(params)
    theirs = mctx.muzero_policy(params, KEY, root, step, 24, invalid, dirichlet_fraction=0.0)
    summary = theirs.search_tree.summary()
    assert ours.visits.tolist() == summary.visit_counts.tolist()
    np.testing.assert_allclose(ours.value, summary.value, atol=1e-5)
    assert ours.tree.nbytes < params["logits"].nbytes
    assert mj.plotting.plot_tree(theirs, 1).axes[0].collections[1].get_offsets().shape == (25, 2)


@pytest.mark.parametrize("env", [Wander(), Gamble()])
@pytest.mark.usual_cases("env0")
def test_a_result_shows_its_line_its_depths_and_its_moves(env):
    states = mj.initial_states(env, jax.random.key(1), 2)
    result = mj.run_search(env, states, KEY, algorithms.mcts(), num_simulations=40)
    tree = jax.tree.map(
        lambda x: np.asarray(x[1]), result.tree.replace(positions=0 * result.action, instance=None)
    )
    is_chance = tree.statistics.get("is_chance", np.zeros_like(tree.parent, bool))

    depths = [0]
    for parent in tree.parent[1 : tree.size]:
        depths.append(depths[parent] + (not is_chance[parent]))
    assert result.depths()[1].tolist() == depths + [-1] * (len(tree.parent) - tree.size)

    (node,) = np.flatnonzero((tree.parent == 0) & (tree.action == result.action[1]))
    line = [tree.action[node]]
    while len(children := np.flatnonzero(tree.parent == node)):
        q = tree.reward + tree.discount * tree.value
        node = max(children, key=lambda child: (tree.visits[child], q[child]))
        line += [] if is_chance[tree.parent[node]] else [tree.action[node]]
    assert len(line) > 1
    assert result.principal_variation(8)[1].tolist() == line + [-1] * (8 - len(line))

    table = result.root_moves(1, env)
    assert table.visits.tolist() == sorted(result.visits[1][table.action].tolist(), reverse=True)
    assert table.visits.sum() == 40 and table.prior.sum() == pytest.approx(1)
    assert len(str(table).splitlines()) == len(table.action) + 1
    legend = mj.plotting.plot_tree(result, 1).axes[0].get_legend()
    assert legend.get_texts()[0].get_text() == "the principal variation"


def test_a_comparison_is_students_paired_test():
    ours, theirs = np.random.default_rng(0).normal(size=(2, 30))
    comparison = mj.compare(np.append(ours, -np.inf), np.append(theirs, 1))
    expected = stats.ttest_rel(ours, theirs).confidence_interval(0.9)
    assert comparison.interval(0.9) == pytest.approx(tuple(expected))
    assert (comparison.wins, comparison.losses) == ((ours > theirs).sum(), (ours < theirs).sum())
    assert "1 left out" in str(comparison)
    with pytest.raises(ValueError, match="the same states"):
        mj.compare(ours, theirs[1:])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_evaluate_compares_two_agents_on_the_same_boards(command, tmp_path):
    flags = ["--random", 6, "--size", "5x5", "--method", "mcts", "--simulations", 32]
    code, output, _ = command(
        "evaluate", *flags, "--opponent-simulations", 0, "--json", tmp_path / "out.json"
    )
    written = json.loads((tmp_path / "out.json").read_text())
    leads = np.subtract([x["score"] for x in written["boards"]], written["opponent_scores"])
    assert code == 0 and "mcts leads by" in output
    assert written["interval"][0] < written["lead"] == pytest.approx(leads.mean())
    assert leads.mean() > 0


@pytest.mark.exhaustive
def test_the_alphazero_example_learns_under_each_seed():
    scores = alphazero.main(seeds=2, rounds=80)
    assert (scores[:, -1] > scores[:, 0] + 50).all() and (scores[0] != scores[1]).all()
