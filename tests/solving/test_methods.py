"""A name, its object and a model each mean one search, by every route."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax.envs import Gomoku, SameGame
from mcts_jax.search.moves.guides import Guide
from mcts_jax.search.moves.network import ObservingNetwork, seeing_images
from mcts_jax.solving.methods import SOLVERS, resolve
from tests import commands
from tests.toy_games import Errands, Maze, child_code, places

KEY = jax.random.key(0)
STORED = commands.ROOT / "tests" / "stored"


def are_the_same(first, second):
    (own, structure), (other, other_structure) = map(jax.tree.flatten, (first, second))
    return structure == other_structure and all(map(np.array_equal, own, other))


@pytest.mark.parametrize(
    ("source", "env"),
    [
        ("samegame-planes-7x7", SameGame(5, 5)),
        (STORED / "runs-format-3" / "policy-iteration-automatic", Errands()),
        (STORED / "runs-format-3" / "alphazero-dense", Gomoku(3, 3)),
        (STORED / "runs-format-3" / "mpv-mcts-residual", SameGame(4, 4, 3)),
    ],
    ids=["planes", "policy-iteration", "alphazero", "mpv-mcts"],
)
def test_a_model_has_one_default_search_and_one_of_each_name(source, env):
    model = mj.load_model(source)
    assert are_the_same(resolve(None, env, model).search, model.algorithm())
    for name in model.searches:
        assert are_the_same(mj.named_algorithm(name, env, model), model.algorithm(name))
    with pytest.raises(
        mj.ModelError, match=f"no search 'uct': it has {next(iter(model.searches))}"
    ):
        model.algorithm("uct")


@pytest.mark.parametrize(
    ("name", "kind"), [("beam", mj.BeamSearch), ("nrpa", mj.NRPA), ("annealing", mj.Annealing)]
)
def test_a_name_and_its_class_have_the_same_defaults(name, kind):
    env = SameGame()
    assert SOLVERS[name](env) == kind()
    by_name = resolve(name, env, None)
    assert are_the_same(by_name.search, resolve(kind(), env, None).search)
    if by_name.model is not None:
        assert are_the_same(by_name.search, kind(network=by_name.model))


def test_a_call_has_the_defaults_of_its_class(monkeypatch):
    run = []
    monkeypatch.setattr("mcts_jax.solvers.calls.run_to_the_end", lambda *x: run.append(x[3]))
    mj.beam_search(Maze(), places([11]), width=5)
    assert run == [mj.BeamSearch(width=5)]


def test_a_model_plays_any_game_whose_observations_and_actions_fit():
    @dataclasses.dataclass(frozen=True)
    class Chores:
        num_actions: int = 5
        max_steps: int = 4
        init, legal_actions = Errands.init, Errands.legal_actions
        step, observe = Errands.step, Errands.observe

    model = mj.load_model(STORED / "instance-run-format-2")
    assert resolve(None, Chores(), model).name == "gumbel"
    with pytest.raises(
        mj.ModelError, match=r"of \[5\] and 5 actions, and this game has \[6\] and 6"
    ):
        resolve(None, Chores(6), model)


def test_the_generations_of_a_run_share_one_compiled_function(tmp_path):
    traces, values = [], []

    @jax.jit
    def value_of(model):
        traces.append(None)
        return model(jnp.ones((1, 2)))[1][0]

    def after_generation(metrics, model):
        values.append((model.generation, float(value_of(model))))

    config = mj.training.preset("smoke", network="dense", evaluate_every=0)
    mj.training.train(Maze(), config, tmp_path, callback=after_generation, progress=False)
    after_generation(None, mj.load_model(tmp_path))
    assert len(traces) == 1 and values[0][1] != values[1][1]
    assert values[1] == values[2] and values[0][0] == 1


def test_a_copy_of_a_built_in_evaluator_is_treated_as_the_original():
    seen = []

    class Watching(mj.Evaluator):
        @mj.declares("steps_left", "shared_instances")
        def __call__(self, env, states, legal, key, backup, steps_left):
            seen.append((len(states.distance), len(legal), steps_left.shape))
            return mj.Rollouts()(env, states, legal, key, backup, steps_left)

    class Plain(Watching):
        def __call__(self, env, states, legal, key, backup):
            seen.append((len(states.distance), len(legal)))
            return mj.Rollouts()(env, states, legal, key, backup)

    def search(evaluator):
        seen.clear()
        algorithm = mj.algorithms.mcts(leaves=3, evaluator=evaluator)
        states = mj.initial_states(Errands(), KEY, 2)
        jax.eval_shape(lambda: mj.run_search(Errands(), states, KEY, algorithm, num_simulations=6))
        return seen[-1]

    assert (search(Watching()), search(Plain())) == ((2, 6, (6,)), (6, 6))


def test_the_policy_alone_plays_the_highest_prior_at_each_move():
    def network(observations):
        return jnp.tile(jnp.array([1.0, 3, 0, 2]), (len(observations), 1)), observations[:, 0]

    env, codes = Maze(), [5, 11, 500]
    result = mj.solve(env, places(codes), method="policy", model=network, progress=False)
    for code, actions, length in zip(codes, *result.solution[:2], strict=True):
        for depth, action in enumerate(actions[:length].tolist()):
            assert action == min(env.moves(code, depth), key=[1, 3, 0, 2].index)
            code = child_code(code, action)
    assert result.solution.length.tolist() == [4] * 3 and not result.simulations.any()


def test_a_network_that_sees_images_still_names_the_actions_of_the_position_itself():
    def prefers_own_stones(planes):
        return planes[..., 0].reshape(len(planes), -1), planes[:, 0, :, 0].sum(1)

    env = Gomoku(3, 3)
    states = mj.initial_states(env, KEY, 32)
    for action in (1, 3):
        states, _ = jax.vmap(env.step)(states, jnp.full(32, action))
    network = ObservingNetwork(
        network=jax.tree_util.Partial(prefers_own_stones), view=lambda game: game
    )
    priors, in_top_row, _ = Guide(seeing_images(network)).predict(
        env, states, jnp.ones((32, 9), bool)
    )
    np.testing.assert_allclose(priors, [jax.nn.softmax(jnp.eye(9)[1])] * 32, rtol=1e-5)
    assert set(in_top_row.tolist()) == {0, 1}


def test_with_seconds_a_model_leads_all_that_would_run_without_it():
    env, model = Errands(), mj.load_model(STORED / "runs-format-3" / "policy-iteration-automatic")
    with_model, without = (resolve(None, env, x, is_timed=True).search for x in (model, None))
    own, *others = with_model.builders
    assert are_the_same(own.algorithm, seeing_images(model.algorithm()))
    assert not are_the_same(own.algorithm, model.algorithm())
    assert are_the_same((others, with_model.improver), (without.builders, without.improver))

    states = mj.initial_states(env, KEY, 4)
    found = mj.solve(env, states, model=model, seconds=0.1, progress=False)
    assert found.solution.score.tolist() == [env.optimum(x) for x in np.array(states.distance)]
