"""Who plays the training games, on which boards, and at what scale of rewards."""

import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import mcts_jax as mj
from mcts_jax.envs import Gomoku, SameGame
from mcts_jax.training import TrainingConfig, preset, train
from mcts_jax.training.self_play import Request
from mcts_jax.training.starts import OWN_GAME, Curriculum
from mcts_jax.training.trainer import Trainer
from tests import commands
from tests import toy_games as toy

KEY = jax.random.key(0)
TINY = preset("smoke", network="dense", blocks=1, evaluate_every=0)


def first_games(env, config):
    trainer = Trainer(env, config)
    request = Request(trainer.learner.new_state(KEY).weights, KEY, KEY, config.games, 1.0)
    return jax.device_get(trainer.players.training(request, lambda *_: None))


@pytest.mark.parametrize(
    ("expert", "simulations"),
    [
        ("beam", 30),
        ("nrpa", 600),
        pytest.param("rollout-beam", 100, marks=pytest.mark.slow),
        pytest.param("annealing", 1000, marks=pytest.mark.slow),
    ],
)
def test_an_expert_without_a_tree_teaches_the_optimal_move_and_its_return(expert, simulations):
    env = toy.Maze(max_steps=3)
    (states, targets, _), valid, _ = first_games(
        env, TINY.replace(expert=expert, simulations=simulations)
    ).new
    policy, value = targets["policy"], targets["value"]
    assert valid.sum() > 60
    for i in np.flatnonzero(valid):
        code, depth = int(states.code[i]), int(states.depth[i])
        child = toy.child_code(code, int(policy[i].argmax()))
        assert (
            value[i]
            == env.optimum(code, depth)
            == toy.reward_of(child) + env.optimum(child, depth + 1)
        )


@pytest.mark.parametrize("expert", ["sp-mcts", "pv-mcts"])
@pytest.mark.slow
def test_a_tree_search_teaches_by_name(expert):
    env = toy.Maze(max_steps=2)
    played = first_games(env, TINY.replace(method="look-ahead", expert=expert, simulations=400))
    codes = played.new.samples.positions.code.reshape(32, 2)[:, 0]
    assert played.mean_score == pytest.approx(np.mean([env.optimum(int(x)) for x in codes]), abs=1)


def test_greedy_play_gives_two_players_their_own_returns():
    config = TINY.replace(method="look-ahead", trace_decay=1.0, sampled_moves=9)
    played = first_games(Gomoku(3, 3), config)
    values, lengths = (
        played.new.samples.targets["value"].reshape(32, 9),
        played.new.valid.reshape(32, 9).sum(1),
    )
    won = [game[:length] for game, length in zip(values, lengths, strict=True) if length < 9]
    assert won and all(list(game[::-1]) == [(-1) ** i for i in range(len(game))] for game in won)


def test_self_play_pauses_within_a_move_and_plays_the_same(monkeypatch):
    config = TINY.replace(method="pv-mcts", simulations=20, games=8, parallel_games=3)
    trainer = Trainer(toy.Maze(), config)
    request, runs = Request(trainer.learner.new_state(KEY).weights, KEY, KEY, 8, 1.0), []
    for seconds in (0, 1e9):
        monkeypatch.setattr("mcts_jax.training.self_play._SECONDS_PER_CALL", seconds)
        report = mock.Mock()
        runs.append((trainer.players.training(request, report), report.call_count))
    jax.tree.map(np.testing.assert_array_equal, runs[0][0], runs[1][0])
    assert runs[0][1] > 20 * 4 > runs[1][1]


@dataclasses.dataclass(frozen=True)
class WithMovesLeft(mj.training.PolicyAndValue):
    def targets(self, env, games):
        moves_left = jax.lax.cumsum(games.valid.astype(jnp.float32), 1, reverse=True)
        return super().targets(env, games) | {"moves_left": moves_left}

    def losses(self, env, network, states, targets, largest):
        guess = network(jax.vmap(env.observe)(states))[2]
        own = {"moves_left": jnp.square(guess - targets["moves_left"])}
        return super().losses(env, network, states, targets, largest) | own


class ThreeHeads(nnx.Module):
    def __init__(self, rngs):
        self.heads = nnx.Linear(2, 6, rngs=rngs)

    def __call__(self, x):
        outputs = self.heads(x)
        return outputs[:, :4], outputs[:, 4], outputs[:, 5]


def test_an_objective_of_ones_own_adds_a_target_and_a_loss(tmp_path):
    config = TINY.replace(epochs=40, learning_rate=0.05)
    model = train(toy.Maze(), config, tmp_path, network=ThreeHeads, objective=WithMovesLeft())
    seen = jax.vmap(toy.Maze().observe)(toy.places([11, 222], [0, 3]))
    assert model(seen)[2].tolist() == pytest.approx([4, 1], abs=0.3)
    assert commands.results(tmp_path)[-1]["moves_left_loss"] < 0.2
    with pytest.raises(mj.training.RunError, match="objective is 'your own'"):
        train(toy.Maze(), config, tmp_path, network=ThreeHeads, resume=True)


def test_a_curriculum_deals_each_stages_boards():
    env, options = (
        SameGame(6, 5, 4),
        TrainingConfig(curriculum="3/2, 4x2+9x9/3", stage_generations=2),
    )
    curriculum, numbers = Curriculum(env, options), jnp.arange(16)
    deal = jax.jit(jax.vmap(lambda *at: env.to_grid(curriculum.deal(*at)), (0, None, 0)))

    def kinds(stage):
        grids = np.asarray(deal(jax.random.split(KEY, 16), stage, numbers))
        assert (grids[:, -1, 0] >= 0).all()
        sizes = [((grid >= 0).any(0).sum(), (grid >= 0).any(1).sum()) for grid in grids]
        return {
            x: max(g.max() + 1 for g, y in zip(grids, sizes, strict=True) if y == x) for x in sizes
        }

    assert [curriculum.stage(generation) for generation in (1, 2, 3, 99)] == [0, 0, 1, 1]
    assert [kinds(x) for x in (0, 1, OWN_GAME)] == [
        {(3, 3): 2},
        {(4, 2): 4, (6, 5): 3},
        {(6, 5): 4},
    ]
    for text, cause in (("7by7", "must look like"), ("4/5", "more colours")):
        with pytest.raises(ValueError, match=cause):
            Curriculum(env, TrainingConfig(curriculum=text))


@dataclasses.dataclass(frozen=True)
class Lock:
    """Type the two digits shown. Only the whole code pays."""

    prize: float
    num_actions: int = 4
    max_steps: int = 2

    def init(self, key):
        return jax.random.randint(key, (2,), 0, 4), jnp.int32(0), jnp.bool(True)

    def legal_actions(self, state):
        return jnp.full(4, state[1] < 2)

    def step(self, state, action):
        code, typed, right = state
        right &= code[0] == action
        return (code[::-1], typed + 1, right), self.prize * (right & (typed == 1))

    def observe(self, state):
        return jnp.append(jax.nn.one_hot(state[0][0], 4), jnp.stack(state[1:]))


class Own(nnx.Module):
    def __init__(self, rngs):
        self.first, self.heads = nnx.Linear(6, 32, rngs=rngs), nnx.Linear(32, 5, rngs=rngs)

    def __call__(self, x):
        outputs = self.heads(nnx.relu(self.first(x)))
        return outputs[:, :4], outputs[:, 4]


@pytest.mark.parametrize(
    ("prize", "network"),
    [pytest.param(1e-3, None, marks=pytest.mark.exhaustive), (1e9, None), (1e-6, Own)],
)
@pytest.mark.slow
def test_the_scale_of_values_is_learnt_and_saved(prize, network, tmp_path):
    sizes = {"games": 256, "parallel_games": 64, "replay_size": 600, "batch_size": 32, "epochs": 5}
    config = TrainingConfig(
        network="dense", generations=3, learning_rate=0.01, evaluate_every=0, **sizes
    )
    env = Lock(prize)
    model = train(env, config, tmp_path, network=network, progress=False)
    states = mj.initial_states(env, KEY, 50)
    for each in (model, mj.load_model(tmp_path, network=network)):
        logits, values = each.network(jax.vmap(env.observe)(states))
        assert (logits.argmax(1) == states[0][:, 0]).all()
        assert values.mean() / prize == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_a_run_of_the_fixed_scale_that_was_the_default_resumes(tmp_path):
    train(toy.Maze(), TINY.replace(generations=1, value_scale=1.0), tmp_path, progress=False)
    model = train(toy.Maze(), TINY, tmp_path, resume=True, progress=False)
    assert model.config.value_scale == 1 and len(commands.results(tmp_path)) == 2


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("--games 64 --channels 8", "look-ahead"),
        ("--size 14x13", "look-ahead-15x15"),
        ("--method policy-mcts", "fates-7x7"),
        ("--method gumbel --size 12x12", "fates-15x15"),
        ("--game nogo --size 5", "two-players"),
        ("--network residual", "look-ahead"),
    ],
)
def test_the_default_preset_follows_from_the_game_its_size_and_the_method(
    flags, name, command, trained, tmp_path
):
    code, _, errors = command("train", *flags.split(), "--out", tmp_path)
    assert (code, trained[0][1].preset) == (0, name) and "warning" not in errors
