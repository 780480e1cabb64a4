"""The default recipes, and what a run shows and keeps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax import play
from mcts_jax.environment import goals
from mcts_jax.envs import Gomoku
from mcts_jax.plotting import plot_learning_curve
from mcts_jax.search.algorithm import checked
from mcts_jax.solvers.policy_improvement import PolicyImprovement
from mcts_jax.solvers.protocol import Pace, Workload
from mcts_jax.solvers.tree.sizing import size_trees
from mcts_jax.training import budget, losses, preset_for, train
from mcts_jax.training.optimizers import optimizer_of
from mcts_jax.training.run import _is_best_so_far
from mcts_jax.training.self_play import Request
from mcts_jax.training.starts import after_random_moves
from mcts_jax.training.trainer import Trainer
from tests import commands
from tests import toy_games as toy

KEY = jax.random.key(0)
PLANES = "samegame-planes-7x7"
SMALL = {"games": 32, "channels": 4, "blocks": 0}


def test_policy_improvement_is_optimal_with_a_perfect_value_and_leans_to_the_best_move():
    env, codes = toy.Maze(max_steps=2), np.arange(1, 25) * 37
    table = np.array([[env.optimum(code, 1) for code in range(toy.PRIME)]], np.float32)

    def network(observations):
        return None, jnp.asarray(table)[0, jnp.round(observations[:, 0] * toy.PRIME).astype(int)]

    expert = PolicyImprovement(network, candidates=4, leftover_cost=0.0)
    games = play.start_games(env, toy.places(codes))
    act = jax.jit(lambda carry: expert.act(env, carry, games, KEY, 1.0))
    first = act(expert.init(env, games))
    second = act(first.carry)
    assert not first.is_decided and second.is_decided

    action, _, policy, _, value = jax.device_get(second.decision)
    for lane, code in enumerate(codes.tolist()):
        child = toy.child_code(code, int(action[lane]))
        assert value[lane] == env.optimum(code) == toy.reward_of(child) + env.optimum(child, 1)
        assert policy[lane, action[lane]] == policy[lane].max()
        assert policy[lane, env.moves(code, 0)].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--game jumanji:Knapsack-v1", ("one-player", "automatic", "structured")),
        ("--game tests.toy_games:Errands --minutes 3", ("one-player", "automatic", None)),
        ("--game gomoku", ("two-players", "automatic", None)),
        ("--game gomoku --method gumbel", ("two-players", "automatic", None)),
        ("--game shortest-walk --method pv-mcts", ("one-player", "automatic", None)),
        ("--game jumanji:TSP-v1 --network dense", ("one-player", "dense", None)),
    ],
)
def test_the_recipe_follows_from_the_game(flags, expected, command, trained, tmp_path):
    code, _, errors = command("train", *flags.split(), "--out", tmp_path)
    assert code == 0 and "warning" not in errors, errors
    game, config = trained[0]
    assert (config.preset, config.network, game.get("observation")) == expected


@pytest.mark.slow
def test_a_run_of_minutes_keeps_its_best_model_and_goes_on_from_its_own_clock(
    tmp_path, monkeypatch
):
    now, seen = [0.0], {}

    def after_generation(metrics, model):
        now[0] += 25
        seen[model.generation] = metrics
        return model.generation == 5

    monkeypatch.setattr(budget, "perf_counter", lambda: now[0])
    env = toy.Maze()
    config = preset_for(env, minutes=1.0, evaluate_every=2, simulations=4, **SMALL)
    assert train(env, config, tmp_path, callback=after_generation, progress=False).generation == 4
    assert [x for x in seen if "evaluation_score" in seen[x]] == [2, 4]
    best = max((4, 2), key=lambda x: seen[x]["evaluation_score"])
    assert mj.load_model(tmp_path / "best.safetensors").generation == best
    assert seen[1]["untrained_margin"] > 0 and seen[1]["plain_search_margin"] > 0

    longer = config.replace(minutes=60.0)
    assert train(env, longer, tmp_path, resume=True, callback=after_generation).generation == 5


def test_the_time_of_earlier_generations_counts(monkeypatch):
    monkeypatch.setattr(budget, "perf_counter", lambda: 1000.0)
    recipe = preset_for(toy.Maze(), minutes=2.0)
    assert budget.Budget(recipe, [{"seconds": 30}, {"seconds": 60}]).share_done(2) == 0.75
    assert budget.Budget(recipe, [{"seconds": 121}]).is_spent(1)


def test_a_worse_evaluation_does_not_replace_the_best():
    history = [{"evaluation_score": 3}, {}, {"evaluation_score": 2}, {"evaluation_score": 3}]
    assert [_is_best_so_far(history[: n + 1]) for n in range(4)] == [True, False, False, True]


def test_several_runs_share_a_plot():
    def history(seconds):
        first = {"jump_start": True, "untrained_score": 1.0, "untrained_margin": 0.5}
        lines = [
            {
                "generation": n,
                "games": 8 * n,
                "mean_score": n * seconds,
                "loss": 1,
                "seconds": seconds,
            }
            for n in (1, 2)
        ]
        return [lines[0] | first, lines[1]]

    axes = plot_learning_curve({"slow": history(120), "fast": history(30)}, axis="minutes").axes[0]
    drawn = {line.get_label(): list(line.get_xdata()) for line in axes.lines}
    assert drawn["slow: self-play"] == [2, 4] and drawn["fast: self-play"] == [0.5, 1]
    assert {"untrained", "jump start, by plain search"} <= drawn.keys()

    axes = plot_learning_curve({"seeds": [history(10), history(20), history(60)]}).axes[0]
    assert axes.lines[0].get_xydata().tolist() == [[8, 30], [16, 60]]
    band = set(map(tuple, axes.collections[0].get_paths()[0].vertices.tolist()))
    assert band == {(8, 10), (8, 60), (16, 20), (16, 120)}


class RowsOfErrands(toy.Errands):
    def observe(self, state):
        return jnp.stack([state.distance[state.place], state.is_visited], axis=1)


def by_nearest(env, distance):
    way = [0]
    while left := set(range(env.num_actions)) - set(way):
        way.append(min(left, key=distance[way[-1]].__getitem__))
    return env.replay(distance, way[1:])


@pytest.mark.slow
def test_the_default_learns_to_go_to_near_places(tmp_path):
    env = RowsOfErrands()
    config = preset_for(env, generations=1, games=2048, evaluate_every=0)
    model = train(env, config, tmp_path, progress=False)
    states = mj.initial_states(env, KEY, 200)
    logits, _ = model(jax.vmap(env.observe)(states))
    chosen = np.asarray(states.distance)[np.arange(200), 0, 1 + np.argmax(logits[:, 1:], axis=1)]
    assert chosen.mean() < 30  # a random place lies 50 away, and the nearest 20

    solved = mj.solve(env, states, model=model, simulations=8, progress=False).solution.score
    assert solved.mean() > np.mean([by_nearest(env, x) for x in np.asarray(states.distance)])


@pytest.mark.slow
def test_a_run_of_two_players_is_rated_against_uct(tmp_path):
    env = Gomoku(3, 3)
    config = preset_for(env, generations=2, games=1024, evaluate_every=2, channels=16, blocks=1)
    train(env, config, tmp_path, progress=False)
    first, last = commands.results(tmp_path)
    assert last["evaluation_rating"] > first["untrained_rating"]


def test_random_openings_vary_in_length_and_never_end_a_game():
    env = Gomoku(3, 3)
    opened = after_random_moves(env, mj.initial_states(env, KEY, 400), KEY, most=12)
    free = np.asarray(jax.vmap(env.legal_actions)(opened))
    assert set(9 - free.sum(1)) == set(range(9))
    assert len(np.unique(free, axis=0)) > 100


def test_only_training_games_open_at_random():
    env = toy.Maze(max_steps=4)
    trainer = Trainer(env, preset_for(env, random_moves=3, **SMALL))
    weights, loop = trainer.first_state(warm=False).train_state.weights, trainer.players.training

    def moves_played(noise):
        return loop(Request(weights, KEY, KEY, 16, noise), lambda *_: None).new.valid.sum()

    assert moves_played(1.0) < moves_played(0.0)


def test_muon_moves_a_hidden_layer_equally_far_in_all_directions():
    weights = {"hidden": jnp.zeros((16, 16)), "head": jnp.zeros((16, 1))}
    gradients = {"hidden": jnp.diag(jnp.linspace(1, 20, 16)), "head": jnp.full((16, 1), -7.0)}
    optimizer = optimizer_of(preset_for(toy.Maze()))
    direction, _ = optimizer.update(gradients, optimizer.init(weights), weights)
    lengths = np.diag(direction["hidden"])
    assert 0 < lengths.max() / 2 < lengths.min()
    assert (direction["head"] < 0).all()


def test_a_rare_prize_pulls_the_value_as_hard_as_its_size():
    def pull(prize):
        def loss(value):
            errors = losses.value_loss(jnp.full(4, value), jnp.array([0, 0, 0, prize]))
            return losses.relative(errors, usual=jnp.float32(4), largest=1.0).mean()

        return -float(jax.grad(loss)(0.0))

    assert [pull(8.0), pull(800.0)] == pytest.approx([1, 100], rel=1e-4)


@pytest.mark.parametrize(
    ("env", "gibibytes", "growth"),
    [(mj.envs.SameGame(), 15, 32), (mj.envs.Gomoku(19), 15, 4), (mj.envs.Gomoku(19), 1, 1)],
)
def test_an_accelerator_gets_larger_batches_as_far_as_they_fit(env, gibibytes, growth, monkeypatch):
    on_cpu = mj.training.preset_for(env, "gumbel")
    monkeypatch.setattr("mcts_jax._base.devices.are_cpus", lambda mesh: False)
    monkeypatch.setattr("mcts_jax.solving.memory.device_memory", lambda: gibibytes * 2**30)
    config = mj.training.preset_for(env, "gumbel")
    assert config.batch_size == growth * on_cpu.batch_size
    assert config.games // config.games_per_update == on_cpu.games // on_cpu.games_per_update
    assert config.parallel_games >= config.games_per_update == growth * on_cpu.games_per_update
    assert mj.training.preset_for(env, batch_size=48).batch_size == 48


@dataclasses.dataclass(frozen=True)
class TidyOrPaid:
    """Action 0 earns 1 and leaves 5 things over. Action 1 earns nothing and leaves none."""

    num_actions: int = 2
    max_steps: int = 1

    def init(self, key):
        return jnp.int32(-1)

    def legal_actions(self, state):
        return jnp.full(2, state < 0)

    def step(self, state, action):
        return jnp.int32(action), 1.0 - action

    def observe(self, state):
        return jnp.zeros(1)

    def leftover(self, state):
        return jnp.where(state == 0, 5.0, 0.0)


def knows_nothing(observations):
    return None, observations[:, 0]


@pytest.mark.parametrize(
    "evaluator",
    [
        mj.ValueNetwork(network=knows_nothing, leftover_cost=1.0),
        mj.TwoNetworks(small=knows_nothing, large=knows_nothing, large_share=1, leftover_cost=1.0),
    ],
)
def test_a_search_charges_finished_games_as_training_did_and_reports_true_scores(evaluator):
    env, key = TidyOrPaid(), jax.random.key(0)
    search = mj.algorithms.mcts(evaluator=evaluator, commit="value")
    result = mj.run_search(env, mj.initial_states(env, key, 1), key, search, num_simulations=20)
    assert result.q_values.tolist() == [[-4, 0]]
    assert result.solution.score.tolist() == [1]


@pytest.mark.parametrize(
    "method", ["pv-mcts", pytest.param("gumbel", marks=pytest.mark.exhaustive)]
)
@pytest.mark.slow
def test_a_search_by_values_repeats_one_game_but_varies_its_restarts(method):
    env = mj.envs.SameGame(7, 7)
    boards = mj.initial_states(env, KEY, 24)
    search = mj.named_algorithm(method, env, PLANES)

    def scores(search, seed):
        games = mj.play_games(env, boards, jax.random.key(seed), search, num_simulations=4)
        return np.asarray(games.best.score)

    once = scores(search, 0)
    assert (scores(search, 1) == once).mean() > 0.9
    assert (scores(search.replace(restarts=7), 0) > once).mean() > 0.3


def test_a_search_has_its_restart_noise_only_where_it_plays_several_games():
    env = mj.envs.SameGame(7, 7)
    search = mj.named_algorithm("pv-mcts", env, PLANES)
    pace = Pace(work=100_000, overhead=0.0, work_per_simulation=1.0, steps=15)
    workload = Workload(num_states=4, devices=1, lanes=256, memory=2**32, pace=pace)
    varied = size_trees(env, search, None, workload)
    assert varied.plays > 1
    assert varied.algorithm.selection.dirichlet_fraction == search.restart_noise > 0
    quiet = size_trees(env, search.replace(restart_noise=0.0), None, workload)
    assert (quiet.plays, quiet.algorithm.selection.dirichlet_alpha) == (1, None)
    counted = workload._replace(pace=None, simulations=4)
    for is_repeated in (False, True):
        size = size_trees(env, search, None, counted._replace(is_repeated=is_repeated))
        assert (size.algorithm.selection.dirichlet_alpha is not None) == is_repeated


@pytest.mark.slow
def test_a_schedule_of_restarts_varies_its_games_too():
    env = mj.envs.SameGame(7, 7)
    boards = mj.initial_states(env, KEY, 24)
    search = mj.TreeSearch(algorithm=mj.named_algorithm("pv-mcts", env, PLANES))
    once, best_of_eight = (
        mj.solve(env, boards, method=method, simulations=4, progress=False).solution.score
        for method in (search, mj.Restarts(search, plays=8))
    )
    assert (best_of_eight > once).mean() > 0.3


def test_restart_noise_warns_beside_a_rule_that_has_no_root_noise():
    search = mj.algorithms.uct(restarts=1, restart_noise=0.25)
    with pytest.warns(UserWarning, match="restart_noise has no effect: UC"):
        checked(mj.envs.SameGame(4, 4, 3), search, is_kept=False)


@pytest.mark.parametrize("model", [PLANES, "samegame-look-ahead-7x7"])
def test_a_kept_tree_of_values_has_little_spare_room_and_other_trees_have_more(model):
    env = mj.envs.SameGame(7, 7)
    pace = Pace(work=1000, overhead=0.0, work_per_simulation=1.0, steps=15)
    workload = Workload(num_states=8, devices=1, lanes=8, memory=2**32, pace=pace)
    by_values = mj.named_algorithm("pv-mcts", env, model).replace(restart_noise=0.0)
    kept, dropped = (
        size_trees(env, by_values.replace(keep_tree=keeps), None, workload).capacity
        for keeps in (True, False)
    )
    assert kept < dropped


def test_policy_improvement_does_not_go_round_in_circles_on_the_way_to_a_goal():
    @dataclasses.dataclass(frozen=True)
    class Corridor:
        num_actions: int = 2
        max_steps: int = 9

        def init(self, key):
            return jnp.int32(0)

        def legal_actions(self, place):
            return jnp.array([place > 0, True])

        def step(self, place, action):
            return place + 2 * action - 1, jnp.float32(-1)

        def is_goal(self, place):
            return place == 4

        def observe(self, place):
            return jnp.float32(place)

    env = goals.with_goals(Corridor())
    expert = PolicyImprovement(lambda place: (None, 9 - place), 2, 0.0)  # which leads backwards

    def turn(carry, key):
        act = expert.act(env, *carry, key, 1.0)
        action = jnp.where(act.is_decided, act.decision.action, mj.NO_ACTION)
        return (act.carry, play.make_moves(env, act.games, action)), None

    games = play.new_games(env, mj.initial_states(env, KEY, 1))
    (_, games), _ = jax.lax.scan(turn, (expert.init(env, games), games), jax.random.split(KEY, 9))
    assert games.played.score == -4
