"""The driver: budgets on a clock that the test sets, schedules, stopping, and one's own solver."""

import dataclasses
import re
import signal
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax.solvers import Progress
from mcts_jax.solvers.protocol import run_steps, task_of
from mcts_jax.solving import driver
from mcts_jax.solving.methods import WITHOUT_NETWORK
from mcts_jax.solving.program import Meter, Program
from tests import commands
from tests.toy_games import Errands, Lottery, Maze, places

KEY = jax.random.key(0)
CODES = [11, 222, 3333]
CALL_SECONDS = 1e-3


@pytest.fixture
def clock(monkeypatch):
    """Time passes only in a program's calls, by the work that they report. It notes each call."""
    fake = types.SimpleNamespace(now=0.0, rate=2000.0, calls=[], compilations=0)
    advance, compile_program = Program.advance, Program.__init__

    def timed_advance(program, run, effort):
        run, best, tally = advance(program, run, effort)
        seconds = CALL_SECONDS * (1 + tally.levels.max()) + tally.work.max() / fake.rate
        fake.now += float(seconds)
        fake.calls.append((program.size.solver, float(seconds)))
        return run, best, tally

    def slow_compilation(*arguments):
        fake.now += 100
        fake.compilations += 1
        compile_program(*arguments)

    monkeypatch.setattr("mcts_jax.solving.clock.perf_counter", lambda: fake.now)
    monkeypatch.setattr(Program, "advance", timed_advance)
    monkeypatch.setattr(Program, "__init__", slow_compilation)
    return fake


@pytest.fixture(scope="module")
def manual():
    """The solver of docs/solvers.md, as a module."""
    page = (commands.ROOT / "docs" / "solvers.md").read_text(encoding="utf-8")
    code = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[1]
    assert len(code.splitlines()) <= 42
    module = sys.modules["my_solvers"] = types.ModuleType("my_solvers")
    exec("import jax, mcts_jax as mj\n" + code, vars(module))
    yield module
    del sys.modules["my_solvers"]


def solve(env, states, **options):
    return mj.solve(env, states, progress=False, **options)


def assert_replays(env, solution, codes=CODES):
    for code, actions, length, score in zip(codes, *solution, strict=True):
        assert env.replay(code, actions[:length].tolist()) == score


@pytest.mark.parametrize(
    "method", ["beam", "annealing", "mcts", "rollout-beam", "nrpa", "portfolio", "gumbel"]
)
@pytest.mark.usual_cases("beam", "annealing", "portfolio", "mcts")
@pytest.mark.slow
def test_the_budget_is_used_and_kept_in_short_calls(clock, method):
    env = Errands(14)
    result = solve(env, mj.initial_states(env, KEY, 3), seconds=4, method=method)
    searched = clock.now - 100 * clock.compilations
    assert result.seconds == pytest.approx(searched) and 0.5 * 12 < searched < 1.1 * 12
    # A beam's shortest call is one pass over 512 positions, which this clock makes seconds long.
    assert max(seconds for _, seconds in clock.calls[1:]) < 3 and result.solution.found.all()


@pytest.mark.slow
def test_a_machine_that_slows_down_does_not_break_the_budget(clock):
    def slow_down(so_far):
        clock.rate = 20_000 if so_far.seconds < 1 else 2000

    env = Errands(14)
    result = solve(
        env, mj.initial_states(env, KEY, 3), seconds=4, method="mcts", callback=slow_down
    )
    assert 0.8 * 12 < result.seconds < 1.1 * 12


@pytest.mark.parametrize("known_rate", [0.0, 1000.0])
def test_a_slow_first_call_is_not_taken_for_the_rate(known_rate):
    meter = Meter(known_rate)
    meter.restart(8.0)
    meter.learn(work=10, levels=0, seconds=1.0, seconds_left=8.0)
    assert meter.rate == pytest.approx(known_rate or 10)
    meter.learn(work=10, levels=0, seconds=0.01, seconds_left=7.0)
    assert meter.rate == pytest.approx(1000)
    assert meter.opening_rate == pytest.approx(1000)


@pytest.mark.slow
def test_a_first_pass_that_waits_for_its_memory_still_finds_the_pace(clock, monkeypatch):
    advance, measure, rates = Program.advance, driver.Driver._measure, []

    def wait_once(*arguments):
        clock.now += 0 if clock.calls else 1.5
        return advance(*arguments)

    def note_rate(*arguments):
        measured = measure(*arguments)
        rates.append(measured.rate)
        return measured

    monkeypatch.setattr(Program, "advance", wait_once)
    monkeypatch.setattr(driver.Driver, "_measure", note_rate)
    env = Errands(14)
    result = solve(env, mj.initial_states(env, KEY, 3), seconds=4, method="mcts")
    assert rates == [pytest.approx(clock.rate, rel=0.3)]
    assert result.seconds < 1.1 * 12


@pytest.mark.slow
def test_a_repeated_call_keeps_its_sizes_on_a_faster_machine(clock):
    env, sizes = Errands(14), []
    for clock.rate in (2000, 3000):
        solve(env, mj.initial_states(env, KEY, 3), seconds=4, method="mcts")
        sizes.append(jax.tree.structure(clock.calls[-1][0]))
    assert sizes[0] == sizes[1]


@dataclasses.dataclass(frozen=True)
class NameTheDie:
    """Naming the die on the table pays 1, and it is rolled again."""

    num_actions: int = 4
    max_steps: int = 60

    def init(self, key):
        return jnp.int32(0), key

    def reseed(self, state, key):
        return state[0], key

    def legal_actions(self, state):
        return jnp.ones(4, bool)

    def step(self, state, action):
        key, roll = jax.random.split(state[1])
        return (jax.random.randint(roll, (), 0, 4), key), 1.0 * (action == state[0])


@pytest.mark.slow
def test_the_last_moves_of_a_game_of_fixed_length_have_time_too(clock):
    env, search = NameTheDie(), mj.algorithms.uct(evaluator=mj.Rollouts(max_steps=1), max_depth=1)
    result = solve(env, mj.initial_states(env, KEY, 2), method=search, seconds=1, leaves=1)
    assert result.solution.score.tolist() == [60, 60] and 1.6 < result.seconds < 2.1


@pytest.mark.slow
def test_a_game_of_chance_is_played_once_with_its_own_dice(monkeypatch):
    size_for = mj.TreeSearch.size_for
    monkeypatch.setattr(
        mj.TreeSearch, "size_for", lambda *arguments: size_for(*arguments)._replace(batch=64)
    )

    class Gamble(Lottery):
        def legal_actions(self, state):
            return jnp.array([False, True]) & ~state.is_over

    env = Gamble()
    for seed in range(8):
        state = mj.initial_states(env, jax.random.key(seed), 1)
        result = solve(env, state, seconds=1e-4, leaves=1)
        assert result.solution.score == jax.vmap(env.step)(state, jnp.ones(1, int))[1]


@pytest.mark.parametrize("method", ["beam", "mcts", "annealing"])
def test_pauses_change_no_result(clock, method):
    env, results = Errands(10), []
    for clock.rate in (50, 1e9):
        clock.calls.clear()
        found = solve(env, mj.initial_states(env, KEY, 2), simulations=600, method=method)
        results.append(
            (len(clock.calls), found.solution.actions.tolist(), found.simulations.tolist())
        )
    assert results[0][0] > results[1][0] and results[0][1:] == results[1][1:]


@pytest.mark.slow
def test_ctrl_c_is_heard_within_a_move_and_keeps_the_best_so_far(clock):
    def press(so_far):
        if so_far.seconds > 20 and not so_far.interrupted:
            signal.raise_signal(signal.SIGINT)

    env = Errands(14)
    states = mj.initial_states(env, KEY, 3)
    result = solve(env, states, seconds=200, method="mcts", callback=press)
    assert result.interrupted and result.seconds < 22
    for distance, actions, _, score in zip(states.distance, *result.solution, strict=True):
        assert env.replay(np.array(distance), actions.tolist()) == score


def test_ctrl_c_ends_a_later_compilation_and_keeps_the_first_pass(clock, monkeypatch):
    compile_program = Program.__init__

    def pressed_in_the_second(*arguments):
        if clock.compilations == 1:
            signal.raise_signal(signal.SIGINT)
        compile_program(*arguments)

    monkeypatch.setattr(Program, "__init__", pressed_in_the_second)
    result = solve(Maze(), places(CODES), seconds=100, method="annealing")
    assert result.interrupted and clock.compilations == 1
    assert_replays(Maze(), result.solution)


def test_a_target_and_a_callback_end_the_search(clock):
    env, optima = Maze(), [Maze().optimum(code) for code in CODES]
    reached = solve(env, places(CODES), seconds=1000, method="annealing", target=optima)
    assert reached.solution.score.tolist() == optima and reached.seconds < 100
    seconds, scores = np.transpose(reached.history)
    assert (np.diff(seconds) > 0).all() and (np.diff(scores) > 0).all()
    assert scores[-1] == pytest.approx(np.mean(optima)) and not reached.interrupted
    (line,) = mj.plotting.plot_score_against_time(reached).axes[0].lines
    assert line.get_ydata()[-1] == scores[-1]

    stopped = solve(env, places(CODES), seconds=1000, method="annealing", callback=lambda _: True)
    assert stopped.seconds < 1
    assert_replays(env, stopped.solution)


@pytest.mark.parametrize("method", ["mcts", "beam"])
def test_a_search_is_never_worse_than_its_start_whatever_score_that_claims(method):
    env = Maze()
    best = mj.beam_search(env, places(CODES), width=256).best
    boasting = best._replace(score=best.score + 1000)
    result = solve(env, places(CODES), simulations=1, method=method, start=boasting)
    assert result.solution.score.tolist() == [env.optimum(code) for code in CODES]
    assert_replays(env, result.solution)


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ([None], "1 games, and there are 3"),
        ([None, [], None], "game 2 stops before"),
        ([[9], None, None], "move 1 of start's game 1 is illegal"),
        ([[0] * 9, None, None], "more than 4 moves"),
    ],
)
def test_a_wrong_start_is_refused(start, cause):
    with pytest.raises(ValueError, match=cause):
        solve(Maze(), places(CODES), simulations=1, start=start)


def test_the_manuals_solver_finds_the_optimum_alone_and_under_schedules(manual):
    env, solver = Maze(), manual.Retry()
    for method in (solver, mj.Restarts(mj.Stages(solver, 3), 2)):
        result = solve(env, places(CODES), method=method, simulations=500)
        assert result.method == "Retry"
        assert result.solution.score.tolist() == [env.optimum(code) for code in CODES]
        assert_replays(env, result.solution)
    assert result.simulations.tolist() == [6 * 500 * env.max_steps] * 3


@pytest.mark.slow
def test_the_manuals_solver_is_named_by_both_commands(manual, command, tmp_path):
    game = ("--game", "tests.toy_games:Maze")
    flags = (*game, "--random", 2, "--simulations", 500, "--method")
    own, exhaustive = (command("evaluate", *flags, x)[1] for x in ("my_solvers:Retry", "beam"))
    assert own.splitlines()[:-1] == exhaustive.splitlines()[:-1] != []

    flags = "--preset smoke --network dense --generations 1 --evaluate-every 0 --simulations 500"
    command("train", *game, *flags.split(), "--expert", "my_solvers:Retry", "--out", tmp_path)
    key = jax.random.fold_in(jax.random.split(jax.random.key(0))[0], 1)
    keys = (jax.random.fold_in(jax.random.split(key, 4)[0], game) for game in range(32))
    optima = [Maze().optimum(int(Maze().init(key).code)) for key in keys]
    assert commands.results(tmp_path)[0]["mean_score"] == pytest.approx(np.mean(optima))


def test_stages_start_from_ever_later_moves_of_the_best_game(manual, monkeypatch):
    start, batches = Program.start, []
    monkeypatch.setattr(
        Program, "start", lambda x, batch, *y: batches.append(batch) or start(x, batch, *y)
    )
    env = Errands(9)
    solve(env, mj.initial_states(env, KEY, 1), method=mj.Stages(manual.Retry(), 4), simulations=2)
    assert [int(batch.opening[0]) for batch in batches] == [0, 2, 4, 6]
    assert (np.diff([batch.known.score[0] for batch in batches]) >= 0).all()


class Claiming(mj.Solver):
    """Claims a score, or else so much more than the game that it is given."""

    score: float | None = None
    gain: float = 0.0

    def init(self, env, task, key):
        if self.score is None:
            return task.known._replace(score=jnp.maximum(task.known.score, -1) + self.gain)
        return task.known._replace(score=jnp.full_like(task.known.score, self.score))

    def step(self, env, task, state, effort):
        return state, Progress(simulations=1)

    def best(self, state):
        return state


@pytest.mark.parametrize(("winner", "gain"), [(0, 0.0), (2, 0.5)])
def test_the_portfolio_gives_its_time_to_what_wins(clock, winner, gain):
    builders = [Claiming(score=1000.0 + (number == winner)) for number in range(3)]
    portfolio = mj.Portfolio(builders, Claiming(gain=gain))
    result = solve(Maze(), places(CODES), seconds=10, method=portfolio)
    assert result.history[-1][1] >= 1001 + gain  # `solution` has the true scores of their moves
    spent = [
        sum(seconds for solver, seconds in clock.calls if solver is member) / 30
        for member in (*builders, portfolio.improver)
    ]
    # An improver that gains wins the second trial. It loses the first, which starts from greedy.
    improving = 0.7 * (0.55 if gain else 0.1)
    expected = [0.04, 0.04, 0.04, 0.11 + improving]
    expected[winner] += 0.07 + 0.7 - improving
    assert spent == pytest.approx(expected, abs=0.03)  # the last 3% of the time is a reserve


def test_a_solver_object_plays_the_model_and_says_what_it_cannot_use():
    def network(observations):
        return None, 40 * observations[:, 0]

    env = Maze(num_actions=40, max_steps=6)
    tuned = solve(
        env, places(CODES), method=mj.BeamSearch(children=3), model=network, simulations=5
    )
    direct = mj.beam_search(env, places(CODES), network, width=5, children=3)
    assert tuned.solution.actions.tolist() == direct.best.actions.tolist()
    with pytest.warns(UserWarning) as caught:
        solve(Maze(), places(CODES), method=mj.Annealing(), model=network, leaves=2, simulations=1)
    assert [str(x.message).split()[0] for x in caught] == ["model", "leaves"]


def test_a_bare_algorithm_keeps_its_leaves_apart():
    workload = mj.solvers.Workload(num_states=1, devices=1, lanes=256, memory=1e9, short_seconds=9)
    sized = mj.TreeSearch(algorithm=mj.Algorithm()).size_for(Maze(), workload).solver
    assert sized.algorithm.parallelism == mj.RelativeVirtualLoss(leaves=64)


def test_seconds_go_to_many_plays_where_a_search_draws_its_candidates():
    def size(**drawn):
        search = mj.algorithms.pv_mcts(mj.LookAhead(network=lambda x: (None, x[:, 0]), **drawn))
        pace = mj.solvers.Pace(work=1e5, overhead=0, work_per_simulation=1, steps=4)
        workload = mj.solvers.Workload(2, devices=1, lanes=256, memory=1e9, pace=pace)
        return mj.TreeSearch(algorithm=search).size_for(Maze(), workload)

    plain, drawing = size(), size(candidates=2)
    assert (plain.plays, len(plain.stages)) == (1, 1) and min(
        drawing.plays, len(drawing.stages)
    ) > 1


def test_the_table_says_which_methods_read_a_network():
    for name in WITHOUT_NETWORK:
        with pytest.raises(ValueError, match=f"{name} cannot use this model"):
            solve(Maze(), places(CODES), method=name, model=lambda x: (None, x[:, 0]))


def test_a_call_that_is_stopped_early_leaves_the_next_one_all_its_time(clock, monkeypatch):
    paces, size_for = [], mj.Annealing.size_for

    def noting(solver, env, workload):
        paces.append(workload.pace)
        return size_for(solver, env, workload)

    monkeypatch.setattr(mj.Annealing, "size_for", noting)
    solve(Maze(), places(CODES), seconds=1, method="annealing", target=-1e6)
    solve(Maze(), places(CODES), seconds=1, method="annealing")
    assert paces[-1].work == pytest.approx(clock.rate * len(CODES), rel=0.3)


def test_a_first_pass_that_takes_much_of_the_time_is_played_in_earnest(clock):
    env, clock.rate = Maze(num_actions=6, max_steps=12), 2e5
    levels_alone = 2 * CALL_SECONDS * env.max_steps
    result = solve(env, places([11]), seconds=1.5 * levels_alone, method="beam")
    assert result.simulations[0] > 10 * env.max_steps
    assert result.seconds < 1.1 * 1.5 * levels_alone


def test_a_call_of_very_many_cheap_steps_comes_to_an_end():
    class Idle(mj.Solver):
        def step(self, env, task, state, effort):
            return state + 1, mj.solvers.Progress(simulations=1)

    task = task_of(Maze(), mj.start_games(Maze(), places([11])))
    effort = mj.solvers.Effort(now=2.0**25, remaining=2.0**26, overhead=0.0)
    steps, tally = run_steps(Idle(), Maze(), task, np.int32(0), effort)
    assert 0 < steps == tally.work < 2**24 and not tally.is_done
