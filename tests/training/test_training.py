"""The parts of training, and short runs of every method."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from mcts_jax import (
    ModelError,
    algorithms,
    initial_states,
    load_model,
    networks,
    play_games,
    run_search,
)
from mcts_jax.config.options import NetworkName
from mcts_jax.envs import Gomoku, SameGame
from mcts_jax.models.agent import SCALE
from mcts_jax.search.moves.network import tempered
from mcts_jax.training import (
    RunError,
    TrainingConfig,
    preset,
    train,
)
from mcts_jax.training.checkpoints import RunState
from mcts_jax.training.learner import Learner, TrainState
from mcts_jax.training.methods import play_of
from mcts_jax.training.replay import NewSamples, Replay, Samples
from mcts_jax.training.self_play import Request
from mcts_jax.training.trainer import Trainer
from tests import commands
from tests import plain_samegame as plain
from tests.toy_games import Maze

KEY = jax.random.key(0)
TINY = preset("smoke", network="dense", blocks=1, evaluate_every=0)


def trainer_for(env, config):
    return Trainer(env, config)


def quiet(*_):
    pass


@pytest.mark.parametrize("name", ["thesis-study", "thesis-7x7-guided", "thesis-pv"])
def test_large_presets_trace(name):
    config = preset(name, games=4, evaluation_games=4, replay_size=8, channels=8, blocks=1)
    trainer = trainer_for(SameGame(7, 7, observation="one-hot"), config)
    trained = trainer.learner.new_state.eval_shape(KEY)
    request = Request(trained.weights, KEY, KEY, 4, 1.0)
    assert trainer.players.training.shapes(request).new.valid.shape == (4 * 24,)


def test_the_accelerator_preset_traces():
    config = preset("accelerator", games=4, evaluation_games=4, replay_size=8, channels=8, blocks=1)
    trainer = trainer_for(SameGame(8, 8), config)
    request = Request(trainer.learner.new_state.eval_shape(KEY).weights, KEY, KEY, 4, 1.0)
    assert trainer.players.training.shapes(request).new.samples.targets["policy"].shape == (
        4 * 32,
        64,
    )


def test_queues_keep_the_newest_and_share_no_position():
    def new(values):
        return NewSamples(Samples(values, {"value": values}, None), values % 2 == 0, None)

    replay = Replay.empty(new(jnp.zeros(1)), 16, 0.2)
    for generation in range(3):
        replay = replay.add(new(100.0 * generation + jnp.arange(20)), KEY, 0.2)
    training, validation = (set(queue.samples.positions.tolist()) for queue in replay.queues)
    assert (len(training), len(validation)) == (16, 4)
    assert training | validation == {*range(100, 120, 2), *range(200, 220, 2)}


def test_self_play_records_whole_games_and_their_returns():
    env = SameGame(4, 4, 2)
    config = dataclasses.replace(
        TINY, method="pv-mcts", policy_target="best", value_target="return", parallel_games=4
    )
    trainer = trainer_for(env, config)
    played = trainer.players.training(
        Request(trainer.learner.new_state(KEY).weights, KEY, KEY, 32, 1.0), quiet
    )
    boards = plain.boards_of(env, played.new.samples.positions)
    policy, value, valid = jax.device_get(
        (
            played.new.samples.targets["policy"],
            played.new.samples.targets["value"],
            played.new.valid,
        )
    )
    assert len({boards[i] for i in range(0, len(valid), env.max_steps) if valid[i]}) == 32
    for i in np.flatnonzero(valid):
        after, reward = plain.step(boards[i], divmod(policy[i].argmax(), 4))
        assert not plain.groups(after) or (valid[i + 1] and after == boards[i + 1])
        assert value[i] == reward + (value[i + 1] if plain.groups(after) else 0)
    assert played.busy > 0.85


def test_two_player_returns_are_for_the_player_to_move():
    trainer = trainer_for(
        Gomoku(3, 3),
        dataclasses.replace(
            TINY, method="alphazero", policy_target="visits", value_target="return", sampled_moves=9
        ),
    )
    played = trainer.players.training(
        Request(trainer.learner.new_state(KEY).weights, KEY, KEY, 32, 1.0), quiet
    )
    values, lengths = (
        np.reshape(played.new.samples.targets["value"], (32, 9)),
        played.new.valid.reshape(32, 9).sum(1),
    )
    short = [game[:length] for game, length in zip(values, lengths, strict=True) if length < 9]
    assert short and all(
        list(game[::-1]) == [(-1) ** i for i in range(len(game))] for game in short
    )


@pytest.mark.slow
def test_early_stopping_returns_the_best_epoch(monkeypatch):
    config = dataclasses.replace(TINY, epochs=10, patience=2)
    trainer = trainer_for(Maze(), config)
    state, seen, script = trainer.first_state(warm=False), [], iter([5.0, 3.0, 4.0, 3.5, 1.0])
    played = trainer.players.training(Request(state.train_state.weights, KEY, KEY, 32, 1.0), quiet)
    replay = state.replay.add(played.new, KEY, 0.1)
    monkeypatch.setattr(
        trainer.learner, "_validate", lambda weights, *_: seen.append(weights) or next(script)
    )
    trained, metrics = trainer.learner.fit(state.train_state, replay, KEY, 1, quiet)
    assert (metrics["epochs"], metrics["validation_loss"]) == (4, 3.0)
    assert trained.weights is seen[1]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.every_platform
@pytest.mark.slow
def test_self_play_and_learning_lower_for_accelerators(platform):
    trainer = trainer_for(SameGame(5, 5), preset("smoke", bfloat16=True))
    learner: Learner = trainer.learner
    trained = learner.new_state.eval_shape(KEY)
    request, player = Request(trained.weights, KEY, KEY, 4, 1.0), trainer.players.training
    replay = jax.eval_shape(lambda: Replay.empty(player.shapes(request).new, 64, 0.1))
    export = functools.partial(jax.export.export, platforms=[platform])  # refuses host callbacks
    for exported in (
        export(learner.take_steps)(
            trained, replay, np.arange(64), (0, 1), {"value": 1.0}, 0.1, KEY
        ),
        export(player.advance)(player.start.eval_shape(request), request, np.float32(1)),
    ):
        assert "stablehlo.convolution" in exported.mlir_module()


@pytest.mark.parametrize(
    "changes",
    [
        {
            "method": "policy-mcts",
            "policy_target": "best",
            "rollout": "small-network",
            "fresh_weights": True,
        },
        {"method": "mpv-mcts", "policy_target": "visits", "bfloat16": True, "tensorboard": True},
    ],
    ids=lambda changes: changes["method"],
)
@pytest.mark.slow
@pytest.mark.usual_cases("policy-mcts")
def test_every_network_of_a_method_learns_and_is_saved(changes, tmp_path):
    config = dataclasses.replace(TINY, **changes)
    first = train(Maze(), dataclasses.replace(config, generations=1), tmp_path, progress=False)
    second = train(Maze(), config, tmp_path, resume=True, progress=False)
    loaded = load_model(tmp_path)
    assert (loaded.config, loaded.generation, loaded.game["name"]) == (config, 2, "Maze")
    for name in ("network", "small_network")[: 1 + config.has_small_network]:
        before, after, stored = (
            getattr(x, name).hidden[0].kernel[...] for x in (first, second, loaded)
        )
        assert (before != after).any() and (after == stored).all()
    assert (tmp_path / "tensorboard").exists() == config.tensorboard


@pytest.mark.slow
def test_greedy_play_teaches_a_value_that_plays_better(tmp_path):
    sizes = {"generations": 5, "games": 512, "batch_size": 32, "evaluate_every": 0}
    config = preset("look-ahead", method="beam", leftover_cost=10.0, w_under=2.0, **sizes)
    train(SameGame(5, 5, 3, observation="outlook"), config, tmp_path, progress=False)
    first, *_, last = commands.results(tmp_path)
    assert last["mean_score"] > first["mean_score"] + 100


def test_a_network_of_moves_sees_each_group_once():
    env = SameGame(5, 4, 3, observation="moves")
    states = initial_states(env, KEY, 12)
    observations = np.array(jax.jit(jax.vmap(env.observe))(states))
    network = networks.MoveNetwork(
        observations.shape[1:], env.num_actions, value_scale=10.0, rngs=nnx.Rngs(0)
    )
    network.heads.kernel[...] *= 0
    network.heads.bias[...] += 0.5  # so any game that goes on is worth 5
    answers = jax.device_get(network(observations))
    for board, rows, logits, value in zip(
        plain.boards_of(env, states), observations, *answers, strict=True
    ):
        groups = list(plain.groups(board).values())
        seen = [{divmod(cell, 4) for cell in np.flatnonzero(row[-20:])} for row in rows]
        assert sorted(map(sorted, filter(None, seen))) == sorted(map(sorted, groups))
        outcomes = [plain.step(board, min(group)) for group in groups]
        q_values = [reward + 5 * bool(plain.groups(after)) for after, reward in outcomes]
        assert value == pytest.approx(max(q_values), abs=1e-4)
        best = groups[np.argmax(q_values)]
        assert sum(np.exp(logits[4 * x + y]) for x, y in best) == pytest.approx(np.exp(0.5))


def test_a_prior_temperature_flattens_the_priors():
    def network(x):
        return jnp.tile(jnp.log(jnp.array([1.0, 4.0, 9.0, 16.0])), (len(x), 1)), jnp.zeros(len(x))

    config = dataclasses.replace(TINY, method="pv-mcts", policy_target="best", prior_temperature=2)
    search = play_of(Maze(), config, jax.tree_util.Partial(network), None).searches["pv-mcts"]
    states, legal = initial_states(Maze(), KEY, 1), jnp.ones((1, 4), bool)
    priors = search.evaluator(Maze(), states, legal, KEY, search.backup).priors
    assert priors[0].tolist() == pytest.approx([0.1, 0.2, 0.3, 0.4])


def test_a_temperature_applies_to_moves_whatever_their_sizes():
    def network(observations):
        return jnp.zeros((len(observations), 6)), jnp.zeros(len(observations))

    env = SameGame(6, 1, 2)
    states = env.from_grids([np.array([[0, 0, 0, 0, 1, 1]])])
    search = algorithms.pv_mcts(tempered(network, 2.0))
    priors = run_search(env, states, KEY, search, num_simulations=0).policy[0]
    assert priors[0] / priors[4] == pytest.approx(2**0.5)


@pytest.mark.parametrize("name", NetworkName.__args__)
@pytest.mark.usual_cases("automatic", "thesis", "value")
@pytest.mark.slow
def test_a_saved_model_gives_the_values_that_its_network_gave_in_training(name, tmp_path):
    env = SameGame(3, 3, 2, observation="moves" if name == "moves" else "symmetric")
    config = preset("smoke", network=name, channels=4, blocks=1, evaluate_every=0)
    trainer = trainer_for(env, config)
    weights = trainer.learner.new_state(KEY).weights | {SCALE: jnp.float32(300)}
    state = RunState(TrainState(weights, None), None, None)
    trainer.model(state, 1).save(tmp_path / "model")
    observations = jax.jit(jax.vmap(env.observe))(initial_states(env, KEY, 4))
    in_training = trainer._agent(weights).scaled()[0](observations)
    saved = load_model(tmp_path / "model")(observations)
    assert abs(in_training[1]).max() > 1e-3
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-5), saved, in_training)


@pytest.mark.slow
def test_a_run_keeps_the_generator_that_it_began_with(tmp_path):
    with jax.default_prng_impl("rbg"):
        train(Maze(), TINY.replace(generations=1), tmp_path, progress=False)
    assert train(Maze(), TINY, tmp_path, resume=True, progress=False).generation == 2


class OwnNetwork(nnx.Module):
    def __init__(self, rngs):
        self.norm = nnx.BatchNorm(2, rngs=rngs)
        self.dropout = nnx.Dropout(0.05, rngs=rngs)
        self.first, self.heads = nnx.Linear(2, 32, rngs=rngs), nnx.Linear(32, 5, rngs=rngs)

    def __call__(self, x):
        outputs = self.heads(self.dropout(nnx.relu(self.first(self.norm(x)))))
        return outputs[:, :4], 100 * outputs[:, 4]


@pytest.mark.slow
def test_own_game_and_own_module_with_state(tmp_path):
    config = dataclasses.replace(TINY, generations=4, epochs=8, learning_rate=0.01)
    train(Maze(), config, tmp_path, network=OwnNetwork, progress=False)
    history = commands.results(tmp_path)
    assert history[-1]["value_loss"] < history[0]["value_loss"] * 0.8
    with pytest.raises(ModelError, match="custom network"):
        load_model(tmp_path)
    model = load_model(tmp_path, network=OwnNetwork)
    with pytest.raises(TypeError, match="`network` must make the module"):
        load_model(tmp_path, network=model.network)
    assert (model.network.norm.mean[...] > 0.1).all()
    states = initial_states(Maze(), KEY, 4)
    assert play_games(Maze(), states, KEY, model.algorithm(), num_simulations=4).finished.all()


def test_a_loss_that_is_not_finite_stops_the_run_and_saves_nothing(tmp_path):
    with pytest.raises(RunError, match="not finite in generation 1"):
        train(Maze(), dataclasses.replace(TINY, learning_rate=1e30), tmp_path, progress=False)
    assert not list((tmp_path / "checkpoints").iterdir())


@pytest.mark.parametrize(
    "changes",
    [
        {"games": 0},
        {"method": "alphago"},
        {"l2": float("nan")},
        {"epochs": 1.5},
        {"rollout": "network"},
    ],
)
def test_bad_settings_are_named(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        TrainingConfig(**changes)
