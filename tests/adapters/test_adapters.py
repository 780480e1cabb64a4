import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax import catalog
from mcts_jax.adapters.jumanji import JumanjiGame
from mcts_jax.adapters.pgx import PgxGame
from mcts_jax.environment.description import describe_game

pgx = pytest.importorskip("pgx")
jumanji = pytest.importorskip("jumanji")

KEY = jax.random.key(0)


def knapsack(items=8):
    generator = jumanji.environments.packing.knapsack.generator.RandomGenerator(items, 2.0)
    return JumanjiGame("Knapsack-v1", generator=generator)


def random_games(game, count=16):
    """States, legal masks, actions and rewards as [game, move, ...], for one move too many."""

    def move(state, key):
        legal = game.legal_actions(state)
        action = jnp.argmax(jnp.where(legal, jax.random.uniform(key, legal.shape), -1))
        next_state, reward = game.step(state, action)
        next_state = jax.tree.map(functools.partial(jnp.where, legal.any()), next_state, state)
        return next_state, (state, legal, action, jnp.where(legal.any(), reward, 0))

    def play(key):
        return jax.lax.scan(move, game.init(key), jax.random.split(key, game.max_steps + 1))[1]

    return jax.device_get(jax.jit(jax.vmap(play))(jax.random.split(KEY, count)))


@pytest.mark.parametrize(
    ("adapter", "name", "actions", "max_steps", "members"),
    [
        (PgxGame, "tic_tac_toe", 9, 9, ["player"]),
        (PgxGame, "connect_four", 7, 42, ["player"]),
        (PgxGame, "hex", 122, 122, ["player"]),
        (PgxGame, "minatar-asterix", 5, 1000, ["reseed"]),
        (PgxGame, "minatar-breakout", 3, 1000, ["reseed"]),
        (PgxGame, "minatar-freeway", 3, 2501, ["reseed"]),
        (PgxGame, "minatar-space_invaders", 4, 1000, ["reseed"]),
        (JumanjiGame, "Knapsack-v1", 50, 50, []),
        (JumanjiGame, "TSP-v1", 20, 20, []),
        (JumanjiGame, "Game2048-v1", 4, 1000, ["reseed"]),
        (JumanjiGame, "Sudoku-very-easy-v0", 729, 81, []),
    ],
)
def test_games_meet_the_protocol(adapter, name, actions, max_steps, members):
    game = adapter(name)
    assert (game.num_actions, game.max_steps) == (actions, max_steps)
    assert [member for member in ("player", "reseed") if hasattr(game, member)] == members
    state = jax.eval_shape(game.init, KEY)
    assert jax.eval_shape(game.step, state, 0) == (state, jax.ShapeDtypeStruct((), jnp.float32))
    assert jax.eval_shape(game.legal_actions, state) == jax.ShapeDtypeStruct((actions,), bool)
    assert jax.eval_shape(game.observe, state).dtype == jnp.float32
    assert (state.game if adapter is PgxGame else state).observation is None


@pytest.mark.parametrize(("name", "options"), [("tic_tac_toe", {}), ("hex", {"size": 3})])
def test_player_0_starts_and_the_last_mover_wins(name, options):
    game = PgxGame(name, **options)
    states, legal, _, rewards = random_games(game, count=64)
    lengths = legal.any(axis=-1).sum(axis=1)
    assert set(states.first_player.flat) == {0, 1}
    assert lengths.max() == game.max_steps
    for players, length, earned in zip(game.player(states), lengths, rewards, strict=True):
        assert players[:length].tolist() == [move % 2 for move in range(length)]
        assert not earned[: length - 1].any()
        may_draw = name == "tic_tac_toe" and length == 9
        assert earned[length - 1] in ((0, 1) if may_draw else (1,))


def test_knapsack_rewards_are_the_values_of_items_that_fit():
    states, legal, _, rewards = random_games(knapsack())
    last = jax.tree.map(lambda leaf: leaf[:, -1], states.game)
    assert not legal[:, -1].any()
    assert ((last.weights * last.packed_items).sum(axis=1) <= 2).all()
    packed_value = (last.values * last.packed_items).sum(axis=1)
    np.testing.assert_allclose(rewards.sum(axis=1), packed_value, rtol=1e-5)


def test_tsp_rewards_add_up_to_minus_the_tour():
    states, _, actions, rewards = random_games(JumanjiGame("TSP-v1"), count=1)
    assert sorted(actions[0, :20]) == list(range(20))
    tour = states.game.coordinates[0, 0][actions[0, :20]]
    length = np.linalg.norm(tour - np.roll(tour, 1, axis=0), axis=1).sum()
    assert rewards.sum() == pytest.approx(-length, rel=1e-5)


def test_an_action_of_several_parts_is_numbered_in_row_major_order():
    game = JumanjiGame("Sudoku-very-easy-v0")
    state = jax.jit(game.init)(KEY)
    action = np.flatnonzero(game.legal_actions(state))[-1]
    state, _ = jax.jit(game.step)(state, action)
    assert state.game.board[action // 81, action // 9 % 9] == action % 9


@pytest.mark.parametrize(
    ("adapter", "name"), [(PgxGame, "minatar-breakout"), (JumanjiGame, "Game2048-v1")]
)
def test_stochastic_games_follow_their_key_and_stop_at_the_limit(adapter, name):
    game = adapter(name, max_steps=3)

    def future(state, key):
        def move(state, turn):
            legal = game.legal_actions(state)
            action = jnp.argmax(legal & (jnp.arange(game.num_actions) >= 1 + turn % 2))
            return game.step(state, action)[0], legal.any()

        state, running = jax.lax.scan(move, game.reseed(state, key), jnp.arange(4))
        return game.observe(state).ravel(), running

    keys = jax.random.split(KEY, 32)[np.arange(64) % 32]
    seen, running = jax.jit(jax.vmap(future, (None, 0)))(jax.jit(game.init)(KEY), keys)
    np.testing.assert_array_equal(seen[:32], seen[32:])
    assert len(np.unique(np.asarray(seen), axis=0)) > 1
    assert running.tolist() == [[True, True, True, False]] * 64


@pytest.mark.parametrize("make", [lambda size: PgxGame("hex", size=size), knapsack])
def test_equal_games_compile_once(make):
    traced = []

    @functools.partial(jax.jit, static_argnums=0)
    def trace(game):
        traced.append(game.num_actions)

    for size in (3, 3, 4):
        trace(make(size))
    assert len(traced) == len(set(traced)) == 2


def test_instances_are_wrapped_too():
    assert PgxGame(pgx.make("connect_four")).num_actions == 7
    assert JumanjiGame(jumanji.make("TSP-v1")).num_actions == 20


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PgxGame("noughts"), "no game 'noughts'.*tic_tac_toe"),
        (lambda: PgxGame("kuhn_poker"), "hidden cards"),
        (lambda: PgxGame("hex", max_steps=0), "at least 1"),
        (lambda: JumanjiGame("TSP"), "no game 'TSP'.*TSP-v1"),
        (lambda: JumanjiGame("Minesweeper-v0"), "hidden mines"),
        (lambda: JumanjiGame("Cleaner-v0"), "several agents"),
        (lambda: JumanjiGame("SearchAndRescue-v0"), "discrete actions"),
    ],
)
def test_what_cannot_be_searched_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(("adapter", "package"), [(PgxGame, "pgx"), (JumanjiGame, "jumanji")])
def test_a_missing_package_names_its_extra(adapter, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{package}\]"'):
        adapter("any")


def test_wrappers_that_reset_or_batch_are_taken_off_and_others_stay():
    import jumanji
    from jumanji import wrappers

    class Doubling(wrappers.Wrapper):
        def step(self, state, action):
            state, timestep = self._env.step(state, action)
            return state, timestep.replace(reward=2 * timestep.reward)

    tour = jumanji.make("TSP-v1")
    wrapped = JumanjiGame(wrappers.VmapWrapper(Doubling(wrappers.AutoResetWrapper(tour))))
    assert not hasattr(wrapped, "reseed") and wrapped.max_steps == 20

    def length(env):
        return jax.jit(lambda: jax.lax.scan(env.step, env.init(KEY), jnp.arange(20))[1].sum())()

    assert length(wrapped) == pytest.approx(2 * float(length(JumanjiGame(tour))))


def test_a_description_gives_jumanjis_generator_back_but_never_passes_over_a_users():
    class Own(jumanji.environments.packing.knapsack.generator.RandomGenerator):
        pass

    assert catalog.build(describe_game(knapsack(5))) == knapsack(5) != knapsack(6)
    with pytest.raises(ValueError, match="--game MODULE:FUNCTION"):
        catalog.build(describe_game(JumanjiGame("Knapsack-v1", generator=Own(5, 2.0))))


@pytest.mark.slow
def test_three_crates_from_a_file_fill_their_box(tmp_path):
    crates = tmp_path / "crates.csv"
    crates.write_text("Item_Name,Length,Width,Height,Quantity\nslab,10,10,5,1\nbar,10,5,5,2\n")
    generator = jumanji.environments.packing.bin_pack.generator.CSVGenerator(crates, 6, (10,) * 3)
    env = JumanjiGame("BinPack-v2", generator=generator, obs_num_ems=6)
    states = mj.initial_states(env, KEY, 1)
    result = mj.solve(env, states, method="greedy", simulations=1, progress=False)
    assert result.solution.score == pytest.approx([1])


@pytest.mark.parametrize("name", ["Sudoku-v0", "Maze-v0", "RubiksCube-v0", "SlidingTilePuzzle-v0"])
@pytest.mark.usual_cases("Sudoku-v0")
def test_a_puzzle_knows_its_goal(name):
    env = JumanjiGame(name)
    state = jax.jit(env.init)(KEY)
    solved = {
        "Sudoku-v0": lambda: {
            "board": (np.arange(9) + np.arange(27, step=3)[:, None] + np.arange(9)[:, None] // 3)
            % 9
        },
        "Maze-v0": lambda: {"agent_position": state.game.target_position},
        "RubiksCube-v0": lambda: {"cube": np.arange(6).repeat(9).reshape(6, 3, 3)},
        "SlidingTilePuzzle-v0": lambda: {"puzzle": np.roll(np.arange(25), -1).reshape(5, 5)},
    }
    assert not env.is_goal(state)
    assert env.is_goal(state._replace(game=state.game.replace(**solved[name]())))
    assert not hasattr(knapsack(), "is_goal")


def test_the_options_of_a_generator_can_be_named():
    game = catalog.with_options(catalog.describe("jumanji:CVRP-v1", "50"), {"max_capacity": 40})
    env = catalog.build(game)
    state = jax.jit(env.init)(KEY).game
    assert (env.num_actions, env.max_steps, state.capacity) == (51, 100, 40)
    assert catalog.build(catalog.resized(describe_game(env), "7")).max_steps == 14
    with pytest.raises(ValueError, match=r"no option nodes: it has .*num_nodes"):
        JumanjiGame("CVRP-v1", nodes=5)


@pytest.mark.parametrize(
    ("name", "size"),
    [("BinPack-v2", 20), ("CVRP-v1", 20), ("Knapsack-v1", 50), ("GraphColoring-v1", 20)],
)
def test_a_size_changes_nothing_else_of_a_generator(name, size):
    usual, sized = JumanjiGame(name)._env.generator, JumanjiGame(name, size=size)._env.generator
    assert sized is not usual and repr(vars(sized)) == repr(vars(usual))
