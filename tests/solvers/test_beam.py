import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import mcts_jax as mj
from mcts_jax import load_model
from mcts_jax._base import devices
from mcts_jax._base.hashing import StateHash
from mcts_jax.envs import Gomoku, SameGame, ShortestWalk
from mcts_jax.play import start_games
from mcts_jax.solvers import Effort
from mcts_jax.solvers.beam.expansion import expand, start_level
from mcts_jax.solvers.beam.selection import Ids, Ranking, priorities
from mcts_jax.solvers.beam.step import start_beam
from mcts_jax.solvers.protocol import task_of
from mcts_jax.training.objectives import PlayedGames, returns_of
from tests import plain_samegame as plain
from tests import toy_games as toy
from tests.random_games import Solitaire

KEY = jax.random.key(2)


def stepping(env, states, solver):
    """The solver's first state, and a function that takes it a level deeper."""
    task = task_of(env, start_games(env, states))
    step = jax.jit(
        lambda state, remaining=1e30: solver.step(env, task, state, Effort(1e30, remaining, 0))
    )
    return solver.init(env, task, KEY), step


def test_a_wide_beam_is_exhaustive():
    env = SameGame(4, 4, 3)
    states = mj.initial_states(env, KEY, 12)
    games = jax.device_get(mj.beam_search(env, states, width=128))
    for board, actions, length, score in zip(
        plain.boards_of(env, states), *games.best, strict=True
    ):
        assert (
            plain.replay(board, plain.cells_of(env, actions, length))
            == score
            == plain.optimum(board)
        )


def plain_beam(env, code, width, children):
    beam, best = [(0, code)], -np.inf
    for depth in range(env.max_steps):
        candidates = []
        for score, code in beam:
            moves = [toy.child_code(code, action) for action in env.moves(code, depth)]
            scored = [(score + toy.reward_of(child), child) for child in moves]
            best = max(
                [best, *(total for total, child in scored if not env.moves(child, depth + 1))]
            )
            going = [pair for pair in scored if env.moves(pair[1], depth + 1)]
            candidates += sorted(going, key=q, reverse=True)[:children]
        by_position = {code: (score, code) for score, code in sorted(candidates)}
        beam = sorted(by_position.values(), key=q, reverse=True)[:width]
    return best


def q(pair):
    return pair[0] + 40 * pair[1] / toy.PRIME


def test_a_narrow_beam_equals_plain_python():
    def network(observations):
        return None, 40 * observations[:, 0]

    env, codes = toy.Maze(num_actions=40, max_steps=6), list(range(0, 9000, 100))
    games = mj.beam_search(env, toy.places(codes), network, width=5, children=3)
    assert games.best.score.tolist() == [plain_beam(env, code, 5, 3) for code in codes]


@pytest.mark.parametrize("pace", [None, mj.solvers.Pace(1e9, 1.0, 3.0, steps=3)])
def test_a_beam_is_no_wider_than_a_short_game_has_lines(pace):
    workload = mj.solvers.Workload(8, 1, lanes=16, memory=1e10, pace=pace, short_seconds=10)
    assert mj.BeamSearch().size_for(Solitaire(), workload).solver.width == 3 * 3


@pytest.mark.parametrize("work", [2e6, 8e6, 3e7])
def test_the_stages_of_a_short_search_leave_time_to_try_moves(work):
    env, steps, boards = SameGame(), 69, 10
    beam = mj.BeamSearch(network=mj.LookAhead(network=lambda x: (None, 0), candidates=6))
    workload = mj.solvers.Workload(boards, 1, lanes=256, memory=1e10, short_seconds=19)
    guess = beam.size_for(env, workload)
    slots = guess.solver.width * guess.batch
    pace = mj.solvers.Pace(work, 1.4 * slots, 6.0, steps, guess)
    size = beam.size_for(env, workload._replace(pace=pace))
    plays = sum(stage.cost for stage in size.stages)
    assert 1.4 * size.solver.width * steps * boards * plays <= 0.5 * work


@pytest.mark.parametrize("rate", [1e6, 4e6])  # moves a second, on a slow core and a quick one
@pytest.mark.parametrize("seconds", [0.5, 1, 4])
def test_a_short_search_in_stages_compiles_one_width(seconds, rate):
    env, boards = SameGame(), 2
    beam = mj.BeamSearch(network=mj.LookAhead(network=lambda x: (None, 0), candidates=6))
    workload = mj.solvers.Workload(boards, 1, 256, 1e10, short_seconds=seconds * boards)
    guess = beam.size_for(env, workload)
    overhead = 16 * guess.solver.width * guess.batch
    pace = mj.solvers.Pace(rate * seconds * boards, overhead, 6.0, 69, guess)
    size = beam.size_for(env, workload._replace(pace=pace))
    assert (size.solver.width, size.batch) == (guess.solver.width, guess.batch)


def test_moves_that_commute_take_one_slot():
    env = SameGame(4, 2, 4)
    states = env.from_grids([[[0, 0, 1, 1], [2, 2, 3, 3]]])
    state, step = stepping(env, states, mj.BeamSearch(width=16, diversity=0))
    beam = step(step(state)[0])[0].beam
    parents = jax.tree.map(lambda x: x[beam.positions.parent[beam.alive]], beam.above)
    boards = plain.boards_of(env, jax.vmap(env.step)(parents, beam.positions.action[beam.alive])[0])
    assert len(boards) == len(set(boards)) == 6


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.usual_cases("True")
def test_a_beam_of_rollouts_plays_whole_games_and_a_wide_one_finds_the_optimum(guided):
    env, codes = toy.Maze(max_steps=4), list(range(0, 3000, 100))
    rollout = "uniform"
    if guided:
        rollout = mj.LookAhead(network=lambda x: (None, x[:, 0]), temperature=5.0)
    gaps = []
    for width in (1, 64):
        best = mj.beam_search(env, toy.places(codes), width=width, children=2, rollout=rollout).best
        actions, lengths, scores = jax.device_get(best)
        for code, moves, length, score in zip(codes, actions, lengths, scores, strict=True):
            assert env.replay(code, moves[:length]) == score
        gaps.append(np.array([env.optimum(code) for code in codes]) - scores)
    assert gaps[0].any() and not gaps[1].any()


@pytest.mark.slow
def test_a_beam_of_rollouts_never_loses_its_best_game():
    env, solver = SameGame(6, 6, 3), mj.BeamSearch(rollout="tabu", children=2, width=3)
    states = mj.initial_states(env, KEY, 8)
    (state, step), scores = stepping(env, states, solver), []
    while state.beam.alive.any():
        state, _ = step(state)
        best = solver.best(state)
        scores.append(best.score)
        for board, *game, score in zip(plain.boards_of(env, states), *best, strict=True):
            assert plain.replay(board, plain.cells_of(env, *game)) == score
    assert (np.diff(scores, axis=0) >= 0).all() and np.mean(scores[-1]) > np.mean(scores[0])


def test_a_candidate_loses_for_each_part_that_a_better_one_has():
    random = np.random.default_rng(0)
    estimate = random.permutation(400).reshape(200, 2).astype(np.float32) * [1, 1000]
    whole, *parts = (random.integers(0, n, (200, 2), np.uint32) for n in (150, 3, 6, 9))
    found = priorities(
        jnp.float32(estimate), Ids(StateHash(*[jnp.array(whole)] * 2), tuple(parts)), 2.0
    )
    for board in range(2):
        own, is_kept = estimate[:, board], np.isfinite(found[:, board])
        is_better = own[None] > own[:, None]
        is_duplicate, *is_beaten = (
            (is_better & is_kept & (ids[None, :, board] == ids[:, None, board])).any(1)
            for ids in (whole, *parts)
        )
        assert is_kept[~is_duplicate].all() and is_kept[is_duplicate].mean() < 0.2
        expected = own - 2 * (own.max() - own[is_kept].mean()) * np.mean(is_beaten, 0)
        np.testing.assert_allclose(found[is_kept, board], expected[is_kept], rtol=1e-4, atol=0.1)


def test_a_move_changes_only_the_ids_of_the_parts_that_it_touches():
    env, grid = SameGame(7, 2, 3), np.array([[0, 1, 0, 1, 0, 2, 2], [1, 0, 1, 0, 1, 0, 1]])
    before = jax.tree.map(lambda x: x[0], env.from_grids([grid]))
    after, _ = env.step(before, env.action_at(5, 1))
    changed = env.part_ids(before) != env.part_ids(after)
    assert changed.tolist() == [False, False, True] + [False] * 5 + [True, True]


@pytest.mark.slow
def test_diversity_raises_the_score():
    env = SameGame()
    states, model = mj.initial_states(env, KEY, 16), load_model("samegame-look-ahead-15x15")
    look = mj.LookAhead(network=model, candidates=6, policy="tabu")
    alike, diverse = (
        mj.beam_search(env, states, look, width=48, diversity=x).best.score for x in (0, 3)
    )
    assert diverse.mean() > alike.mean() + 100


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"diversity": 1}, TypeError, "no `part_ids`"),
        ({"diversity": -1}, ValueError, "diversity must be at least 0"),
        ({"rollout": "tabu"}, ValueError, "no rollout policy 'tabu'"),
        ({"rollout": "uniform", "network": lambda x: (None, x[:, 0])}, ValueError, "not both"),
    ],
)
def test_bad_options_are_explained(options, error, message):
    with pytest.raises(error, match=message):
        mj.beam_search(toy.Maze(), toy.places([1]), width=2, **options)


def test_two_player_games_are_refused():
    with pytest.raises(ValueError, match="one player"):
        mj.beam_search(Gomoku(), mj.initial_states(Gomoku(), KEY, 1), width=2)


def test_effort_is_spent_on_the_first_slots_over_several_passes(monkeypatch):
    for module in ("solvers.beam.expansion", "search.moves.successors"):
        monkeypatch.setattr(f"mcts_jax.{module}.CPU_LANES", 4)
    env, codes = toy.Maze(num_actions=9), list(range(11))
    alive, states = jnp.arange(11) != 1, toy.places(codes)
    moves = [len(env.moves(code, 0)) * (code != 1) for code in codes]
    positions = start_beam(env, Ranking(), task_of(env, start_games(env, states)), 1).positions

    @jax.jit
    def run(effort):
        level = start_level(env, Ranking(), states, states, 0)
        limits = {"max_moves": effort, "pause_after": 1, "at_least": 3}
        for _ in range(3):
            level, _ = expand(env, Ranking(), positions, states, None, alive, level, KEY, **limits)
        return level.found

    for effort, slots in ((0, 3), (sum(moves[:6]), 6), (sum(moves[:6]) + 1, 7), (999, 11)):
        onward, _, tried = run(effort)
        assert tried.tolist() == moves[:slots] + [0] * (11 - slots)
    best = max(toy.reward_of(toy.child_code(10, action)) for action in env.moves(10, 0))
    assert onward.q[10, 0] == best


def test_out_of_time_a_beam_stops_once_no_position_promises_more_than_a_finished_game():
    env = ShortestWalk(7)
    solver = mj.BeamSearch(width=8)
    state, step = stepping(env, mj.initial_states(env, KEY, 1), solver)
    for _ in range(4):
        state, progress = step(state, 1e30)
        assert not progress.is_done
    state, progress = step(state, 0.0)
    assert progress.is_done and solver.best(state).score.tolist() == [-2]


@pytest.mark.parametrize("boards", [1, 3])
@pytest.mark.usual_cases("3")
def test_devices_find_and_record_the_same_whether_they_share_a_beam_or_have_their_own(
    boards, monkeypatch
):
    monkeypatch.setattr(
        devices, "local_mesh", lambda: Mesh(np.array(devices.cpu_devices(4)), devices.AXIS)
    )
    env = toy.Errands(8)
    states = mj.initial_states(env, KEY, boards)
    result = mj.solve(env, states, method="beam", simulations=6, record=True)
    np.testing.assert_array_equal(
        result.solution.actions, mj.beam_search(env, states, width=6).best.actions
    )
    assert result.record.visits[0] == result.simulations[0] == 1 + 6 * 6


def test_lambda_returns_by_hand():
    valid = jnp.array([[True, True], [True, False], [True, False], [False, False]])
    rewards = jnp.array([[1.0, 7], [2, 0], [4, 0], [0, 0]])
    q_values = jnp.where(valid, 100.0, -jnp.inf)
    games = PlayedGames({}, rewards.T, jnp.ones((2, 4)), valid.T, None, None)
    targets = returns_of(games, q_values.T, jnp.array([-8.0, -1]), 0.75).T
    assert targets.tolist() == [[25 + 0.75 * (1 + 23.5), 6], [23.5, 0], [-4, 0], [0, 0]]


def plain_cascade(board, rounds, spared):
    """Each round takes every group at once, and closes one empty column."""
    for _ in range(rounds):
        gone = {
            (x, y)
            for cells in plain.groups(board).values()
            for x, y in cells
            if board[x][y] not in spared
        }
        board = [
            [c for y, c in enumerate(col) if (x, y) not in gone] for x, col in enumerate(board)
        ]
        if [] in board:
            board.remove([])
    return board


@pytest.mark.parametrize("shape", [(9, 7, 4), (4, 20, 7)])
def test_the_outlook_counts_what_plain_python_counts(shape):
    env = SameGame(*shape, observation="outlook")
    states = mj.initial_states(env, KEY, 30)
    features = np.asarray(jax.jit(jax.vmap(env.observe))(states))
    for board, seen in zip(plain.boards_of(env, states), features, strict=True):
        counts = np.square(2 * (seen[:48] + 1)).round()
        blocks = [color for column in board for color in column]
        ranked = sorted(range(7), key=lambda color: (blocks.count(color), color), reverse=True)
        assert list(counts[:5]) == [blocks.count(color) for color in ranked[:5]]
        for cascade, (_, others, *_, left, _) in enumerate(counts[26:].reshape(-1, 2).T):
            after = plain_cascade(board, 3, (ranked[0], ranked[cascade]))
            after = plain_cascade(after, 2, ranked[:1])
            assert others == sum(map(len, after)) - blocks.count(ranked[0])
            assert left == sum(map(len, plain_cascade(after, 3, ())))


@pytest.mark.parametrize(
    "side", [*(pytest.param(x, marks=pytest.mark.exhaustive) for x in (7, 10)), 15]
)
@pytest.mark.slow
def test_a_shipped_network_guides_a_beam_far_better_than_the_score_alone(side):
    env = SameGame(10, 10, observation="outlook")
    states, model = (
        mj.initial_states(env, KEY, 64),
        load_model(f"samegame-look-ahead-{side}x{side}"),
    )
    assert model.game["width"] == side
    guided, blind = (mj.beam_search(env, states, x, width=8) for x in (model.network, None))
    assert guided.best.score.mean() > blind.best.score.mean() + 300
