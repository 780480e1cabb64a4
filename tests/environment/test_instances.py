"""Data that no move changes. In a state it is held once, and on a game it is traced."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax._base.arrays import bytes_of
from mcts_jax.environment.instance import without_instance
from mcts_jax.environment.traced import TracedGame
from mcts_jax.training import preset, train
from mcts_jax.training.trainer import Trainer
from tests import commands
from tests.toy_games import Errands, Lottery

KEY = jax.random.key(0)


def value(observations):
    return None, -observations.sum(1)


@dataclasses.dataclass(frozen=True)
class Copying(Errands):
    """The same game, whose distances seem to change at every move."""

    def step(self, state, action):
        return super().step(state._replace(distance=jnp.abs(state.distance)), action)


SEARCHES = {
    "beam": lambda env, x: mj.beam_search(env, x, value, width=5).best,
    "nrpa": lambda env, x: mj.nrpa(env, x, KEY, iterations=2, playouts=3).best,
    "leaves": lambda env, x: (
        mj.run_search(env, x, KEY, mj.algorithms.mcts(leaves=4), num_simulations=12).solution
    ),
    "look-ahead": lambda env, x: (
        mj.play_games(
            env, x, KEY, mj.algorithms.pv_mcts(mj.LookAhead(network=value)), num_simulations=3
        ).best
    ),
}


@pytest.mark.parametrize(
    ("name", "places"),
    [
        ("beam", 6),
        ("beam", 24),
        ("nrpa", 6),
        ("leaves", 6),
        pytest.param("look-ahead", 24, marks=pytest.mark.slow),
    ],
)
@pytest.mark.usual_cases("beam-6", "leaves-6")
def test_sharing_an_instance_changes_no_result(name, places):
    states = mj.initial_states(Errands(places), KEY, 3)
    states = states._replace(is_visited=states.is_visited.at[1].set(True))  # one game is over
    shared, copied = (SEARCHES[name](game(places), states) for game in (Errands, Copying))
    jax.tree.map(np.testing.assert_array_equal, shared, copied)


@pytest.mark.slow
def test_a_beam_of_rollouts_plays_each_board_on_its_own_instance():
    env = Errands(24)
    states = mj.initial_states(env, KEY, 3)
    best = jax.device_get(mj.beam_search(env, states, width=4, rollout="uniform").best)
    for distance, actions, _, score in zip(np.array(states.distance), *best, strict=True):
        assert env.replay(distance, actions.tolist()) == score


def test_a_tree_holds_one_instance_and_still_gives_whole_states():
    env = Errands(40)
    states = mj.initial_states(env, KEY, 2)

    class Reading(mj.Evaluator):
        def __call__(self, env, states, legal, key, backup):
            assert len(states.distance) == len(legal)
            return mj.Evaluation(legal / 40, -states.distance[:, 0, 0])

    search = mj.algorithms.mcts(evaluator=Reading(), leaves=2)
    tree = mj.run_search(env, states, KEY, search, num_simulations=50).tree
    assert bytes_of((tree.positions, tree.instance)) == 2 * (40 * 40 * 4 + 51 * (40 + 4))
    np.testing.assert_array_equal(tree.states.distance[:, 7], states.distance)


@pytest.mark.parametrize("method", [mj.BeamSearch(), mj.NRPA(), mj.Annealing()])
def test_no_solver_keeps_a_copy_of_the_instance(method):
    env = Errands(37)
    states = mj.initial_states(env, KEY, 2)
    task = mj.solvers.Task(states, jnp.full(2, 36), mj.Solution.none(2, 36), jnp.int32(0))
    sized = method.size_for(env, mj.solvers.Workload(2, 1, 256, 1e9, simulations=5)).solver
    state = jax.eval_shape(lambda: sized.init(env, task, KEY))
    assert [x.shape for x in jax.tree.leaves(state) if x.shape[-2:] == (37, 37)] == []


def test_an_instance_is_found_through_branches_but_a_key_is_none():
    class Branching(Errands):
        def step(self, state, action):
            after, reward = jax.jit(super().step)(state, action)
            after = jax.tree.map(lambda x, y: jnp.where(action > 0, x, y), after, state)
            return jax.lax.cond(action > 0, lambda: after, lambda: state), reward

    positions = without_instance(Branching(), mj.initial_states(Errands(), KEY, 1))
    assert [x is None for x in positions] == [True, False, False]
    assert without_instance(Lottery(), mj.initial_states(Lottery(), KEY, 1)).key is not None


def test_jumanjis_cities_are_an_instance():
    env = mj.adapters.JumanjiGame("TSP-v1")
    states = jax.eval_shape(lambda: mj.initial_states(env, KEY, 1))
    assert without_instance(env, states).game.coordinates is None


CONFIG = preset("smoke", network="dense", evaluate_every=0, replay_size=300, value_target="return")


def test_the_replay_holds_each_games_instance_once_as_games_come_and_go():
    env = Errands(9)
    trainer = Trainer(env, CONFIG.replace(policy_target="best"))
    state = trainer.first_state(warm=False)
    for generation in range(1, 6):
        state, _ = trainer.run_generation(state, generation, lambda *_: None)
    replay = jax.device_get(state.replay)
    assert len(replay.instances.distance) < 150
    for replay in (replay, replay.dealt_like(spread_over(3, replay))):  # noqa: B020
        replay = replay.numbered_over_devices()
        samples, checked = replay.training.samples, 0
        states = replay.states_of(samples)
        for i in np.flatnonzero(replay.training.in_use & ((~states.is_visited).sum(1) == 1)):
            last = states.distance[i, states.place[i], states.is_visited[i].argmin()]
            assert samples.targets["value"][i] == -last
            checked += 1
        assert checked > 20


def spread_over(devices, replay):
    def spread(queue):
        samples = jax.tree.map(lambda x: np.concatenate([x] * devices), queue.samples)
        return queue._replace(samples=samples, size=np.zeros(devices))

    return replay._replace(training=spread(replay.training), validation=spread(replay.validation))


@pytest.mark.slow
def test_a_run_with_instances_resumes_as_an_unbroken_one(tmp_path):
    for folder, stops in (("whole", [4]), ("broken", [2, 4])):
        for generations in stops:
            config = CONFIG.replace(generations=generations)
            train(Errands(9), config, tmp_path / folder, resume="auto", progress=False)
    assert commands.results(tmp_path / "whole") == commands.results(tmp_path / "broken")


class Rules:
    """One move, which pays a price."""

    num_actions, max_steps = 3, 1

    def init(self, key):
        return jnp.int32(0)

    def legal_actions(self, state):
        return jnp.ones(3, bool)

    def observe(self, state):
        return jnp.ones(1)


def best_scores(env):
    states = jnp.zeros(1, jnp.int32)
    return [
        float(mj.solve(env, states, method="beam", simulations=4).solution.score[0]),
        float(mj.beam_search(env, states, width=4).best.score[0]),
    ]


def test_a_game_whose_data_changes_is_solved_with_the_new_data():
    class Shop(Rules):
        def __init__(self):
            self.stock = {"prices": np.array([1.0, 2.0, 3.0])}

        def step(self, state, action):
            assert self.stock["prices"].min() > 0  # so they must not be traced
            return state, jnp.asarray(self.stock["prices"])[action]

    env = Shop()
    assert best_scores(env) == [3, 3]
    env.stock["prices"][0] = 30
    assert best_scores(env) == [30, 30]


@pytest.mark.slow
def test_equal_games_of_different_classes_have_their_own_rules():
    def make(sign):
        class Pick(NamedTuple):
            num_actions: int = 3
            max_steps: int = 1
            init, legal_actions = Rules.init, Rules.legal_actions

            def step(self, state, action):
                return state, sign * (1.0 + action)

        return Pick()

    assert make(1) == make(-1) and [best_scores(make(x)) for x in (1, -1)] == [[3, 3], [-1, -1]]


@dataclasses.dataclass(frozen=True)
class Learnt(Rules):
    weights: Any

    def step(self, state, action):
        TRACES.append(1)
        return state, self.weights["prices"][action]


TRACES = []


def test_a_dataclasss_arrays_are_traced():
    assert best_scores(Learnt({"prices": jnp.array([1.0, 2.0, 3.0])})) == [3, 3]
    TRACES.clear()
    assert best_scores(Learnt({"prices": jnp.array([7.0, 2.0, 3.0])})) == [7, 7] and not TRACES

    def search(prices):
        env, states = Learnt({"prices": prices}), jnp.zeros(1, jnp.int32)
        return mj.run_search(env, states, KEY, mj.algorithms.uct(), num_simulations=3).action[0]

    assert jax.jit(jax.vmap(search))(jnp.eye(3)).tolist() == [0, 1, 2]


def test_parts_of_a_game_that_differ_only_in_class_have_their_own_rules():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Prices:
        amounts: jax.Array

        def __getitem__(self, action):
            return self.amounts[action]

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Costs(Prices):
        def __getitem__(self, action):
            return -self.amounts[action]

    amounts = jnp.array([1.0, 2.0, 3.0])
    assert best_scores(Learnt({"prices": Prices(amounts)})) == [3, 3]
    assert best_scores(Learnt({"prices": Costs(amounts)})) == [-1, -1]


@pytest.mark.slow
def test_a_game_with_arrays_is_checked_and_trained_on(tmp_path):
    env = Learnt({"prices": jnp.array([1.0, 5.0, 3.0])})
    mj.check_environment(env)
    train(env, CONFIG.replace(generations=1), tmp_path, progress=False)
    assert commands.results(tmp_path)[0]["mean_score"] == 5


class Price:
    __slots__ = ("amount",)

    def __init__(self, amount):
        self.amount = amount


def test_a_game_is_compiled_again_whatever_part_of_it_has_changed():
    bonus = [0.0]

    class Shop(Rules):
        tax = 0.0

        def __init__(self):
            self.prices, self.worth = (Price(1.0),), lambda x: x + bonus[0]

        def step(self, state, action):
            return state, jnp.float32(self.worth(self.prices[0].amount) - self.tax)

    def reward():
        return step(TracedGame.of(shop))

    shop, rewards, step = Shop(), [], jax.jit(lambda game: game.env.step(0, 0)[1])
    for change in (
        lambda: None,
        lambda: setattr(shop.prices[0], "amount", 5.0),
        lambda: bonus.insert(0, 2.0),
        lambda: setattr(Shop, "tax", 1.0),
        lambda: setattr(shop, "worth", lambda x: -x),
        lambda: setattr(shop, "worth", jnp.square),
        lambda: setattr(shop, "worth", jnp.abs),
    ):
        change()
        rewards.append(float(reward()))
    assert rewards == [1, 5, 7, 6, -6, 24, 4]

    @dataclasses.dataclass(frozen=True)
    class Stall:
        stock: jax.Array
        price: Price

        def step(self, state, action):
            return state, self.stock * self.price.amount

    shop = Stall(jnp.float32(2), Price(1.0))
    assert reward() == 2
    shop.price.amount = 3.0
    assert reward() == 6
