"""`solve`, and models in the place of networks."""

import concurrent.futures
import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax._base.messages import show_progress
from mcts_jax.envs import Gomoku, RandomWalk, SameGame
from tests import commands
from tests import plain_samegame as plain
from tests.toy_games import Lottery, Maze, places

KEY = jax.random.key(0)
SMALL = SameGame(6, 6)
CODES = [11, 222, 3333]


@pytest.fixture(scope="module")
def model():
    return mj.load_model("samegame-look-ahead-7x7")


@pytest.mark.slow
def test_the_readmes_example_gives_the_commands_scores(tmp_path):
    """Each in a process of its own, where JAX has the devices that it has for a user."""
    readme = (commands.ROOT / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    assert "mj.solve(" in example and "seconds=1" in example
    program = example.replace("seconds=1", "simulations=6") + (
        "import json\n"
        "by_tree = mj.solve(env, boards, simulations=6, method='mcts')\n"
        "print(json.dumps([x.solution.score.tolist() for x in (result, by_tree)]))"
    )
    python = subprocess.Popen(
        [sys.executable, "-c", program], env=commands.environment(), stdout=subprocess.PIPE
    )
    scores = []
    for flags in ((), ("--method", "mcts")):
        commands.run(
            "evaluate", "--random", 4, "--simulations", 6, "--json", tmp_path / "o", *flags
        )
        scores.append([x["score"] for x in json.loads((tmp_path / "o").read_text())["boards"]])
    assert json.loads(python.communicate()[0].splitlines()[-1]) == scores


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"simulations": 200}, "mcts"),
        ({"seconds": 0.1, "method": mj.algorithms.uct(c=3.0)}, "custom"),
        ({"simulations": 40, "model": lambda x: (None, x[:, 0])}, "beam"),
    ],
)
@pytest.mark.usual_cases("options0-mcts", "options2-beam")
def test_any_game_is_solved(options, name, capsys):
    env = Maze(max_steps=3)
    result = mj.solve(env, places(CODES), **options)
    assert result.method == name and (result.simulations > 0).all() and result.seconds > 0
    for code, actions, length, score in zip(CODES, *result.solution, strict=True):
        assert env.replay(code, actions[:length]) == score == env.optimum(code)
    assert re.match(f"compiling {name} for 1 CPU device\nsearching 3 ", capsys.readouterr().err)


@pytest.mark.slow
def test_a_game_of_chance_is_played_from_a_thread_and_quietly(capsys):
    states = mj.initial_states(Lottery(), KEY, 8)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        result = pool.submit(mj.solve, Lottery(), states, simulations=2000, progress=False).result()
    assert result.method == "uct" and np.median(result.solution.score) == 3
    assert capsys.readouterr().err == ""


def test_a_second_call_compiles_nothing():
    traces = []

    def network(observations):
        traces.append(1)
        return None, observations[:, 0]

    counts = []
    for codes in (CODES, CODES[::-1]):
        for method in ("beam", "gumbel"):
            mj.solve(Maze(), places(codes), simulations=4, method=method, model=network)
        counts.append(len(traces))
    assert counts[0] == counts[1] > 0


def test_a_notebook_gets_a_bar(monkeypatch):
    shown = []
    handle = SimpleNamespace(update=lambda forms, raw: shown.append(forms))
    monkeypatch.setattr("IPython.display.display", lambda *_, **__: handle)
    monkeypatch.setattr("IPython.get_ipython", lambda: SimpleNamespace(kernel=None))
    with show_progress(True) as bar:
        bar.stage("a < b")
    assert shown[0]["text/html"] == "<progress></progress> a &lt; b"


@pytest.mark.slow
def test_the_record_of_a_beam_is_the_beam_that_ran(model):
    states = mj.initial_states(SMALL, KEY, 3)
    result = mj.solve(SMALL, states, simulations=5, model=model, method="beam", record=True)
    record = result.record
    assert len(record.parent) == record.visits[0] == result.simulations[0]
    assert record.action_visits.sum() == record.visits[0] - 1

    boards, paths = plain.boards_of(SMALL, states)[:1], [[]]
    for parent, action in zip(record.parent[1:], record.action[1:], strict=True):
        assert divmod(action, 6) in plain.groups(boards[parent])
        boards.append(plain.step(boards[parent], divmod(action, 6))[0])
        paths.append([*paths[parent], action])
    assert result.solution.actions[0, : result.solution.length[0] - 1].tolist() in paths


@pytest.mark.slow
def test_the_record_of_a_tree_is_its_first_search_and_is_drawn_with_labels():
    env, states = Maze(), places(CODES)
    result = mj.solve(env, states, simulations=30, record=True)
    record, first = result.record, result.solution.actions[0, 0]
    assert record.action_visits.sum() == 30 == record.visits[0] - 1
    assert set(np.flatnonzero(record.action_visits)) <= set(env.moves(CODES[0], 0))
    figure = mj.plotting.plot_tree(record, env=env, solution=result.solution.actions[0])
    assert "30 simulations" in figure.get_suptitle()
    assert str(first) in [text.get_text() for text in figure.axes[0].texts]
    bars = mj.plotting.plot_heat_map(env, jax.tree.map(lambda x: x[0], states), record.policy)
    assert sum(bar.get_width() for bar in bars.axes[0].patches) == pytest.approx(1)


@pytest.mark.slow
def test_a_model_brings_its_observation(model):
    states, seen = mj.initial_states(SMALL, KEY, 4), SameGame(6, 6, observation="outlook")
    expected = mj.beam_search(seen, states, model.network, width=3).best.score
    search = jax.jit(lambda model: mj.beam_search(SMALL, states, model, width=3).best.score)
    np.testing.assert_array_equal(search(model), expected)

    _, values = model.network(jax.vmap(seen.observe)(states))
    root = mj.adapters.as_mctx_model(SMALL, states, model)["root"]
    np.testing.assert_allclose(root.value, values, rtol=1e-4)
    algorithm, legal = mj.algorithms.gumbel(model), jax.vmap(SMALL.legal_actions)(states)
    evaluation = algorithm.evaluator(SMALL, states, legal, KEY, algorithm.backup)
    np.testing.assert_allclose(evaluation.value, values, rtol=1e-4)


@pytest.mark.parametrize("method", ["policy-mcts", "pv-mcts", "gumbel", "mpv-mcts"])
@pytest.mark.slow
@pytest.mark.usual_cases("policy-mcts")
def test_each_trained_search_plays_a_shipped_model_near_the_optimum(method):
    env = SameGame(5, 4, 3)
    states = mj.initial_states(env, KEY, 24)
    solution = mj.solve(env, states, method=method, simulations=32).solution
    boards = plain.boards_of(env, states)
    for board, actions, length, score in zip(boards, *solution, strict=True):
        assert plain.replay(board, plain.cells_of(env, actions, length)) == score
    assert solution.score.sum() > 0.9 * sum(map(plain.optimum, boards))


@pytest.mark.parametrize(
    ("given", "trained_on"),
    [
        ((15, 15, 5, "none"), (15, 15, 5, "colors")),
        ((6, 8, 10, "colors"), (7, 7, 5, "colors")),
        ((30, 25, 6, "colors"), (32, 32, 5, "colors")),
        ((12, 12, 2, "blocks"), (32, 32, 2, "colors")),
        ((32, 32, 4, "colors"), (15, 15, 3, "colors")),
        *(((20, 10, 15, x), (15, 15, 8, x)) for x in ("colors", "blocks", "none")),
    ],
)
def test_the_default_model_was_trained_on_boards_like_those_given(given, trained_on):
    env = SameGame(*given)
    game = mj.load_model(env.shipped_model("beam")).game
    assert tuple(game[x] for x in ("width", "height", "colors", "penalty")) == trained_on
    assert mj.load_model(env.shipped_model("mpv-mcts")).small_network is not None


@pytest.mark.slow
def test_with_many_colours_the_default_plays_for_the_penalty_in_force():
    env = SameGame(12, 12, 8, "blocks")
    states = mj.initial_states(env, KEY, 48)
    own, other = (
        mj.solve(env, states, method="beam", model=x, simulations=8).solution.score.mean()
        for x in (None, SameGame(12, 12, 8, "none").shipped_model("beam"))
    )
    assert own > other + 100


def test_a_mismatch_is_explained(model):
    with pytest.raises(ValueError, match=r"'symmetric' observations.*pass the model itself"):
        mj.beam_search(SMALL, mj.initial_states(SMALL, KEY, 1), model.network, width=2)
    with pytest.raises(mj.ModelError, match=r"trained for SameGame, .* this game has \[2\] and 4"):
        mj.solve(Maze(), places(CODES), model=model, simulations=2)


def test_exploration_is_the_games_own():
    constants = [
        mj.named_algorithm("mcts", x).selection.c for x in (SMALL, SameGame(), RandomWalk())
    ]
    assert constants == pytest.approx([30, 2, mj.algorithms.mcts().selection.c])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"seconds": 1, "simulations": 1}, "not both"),
        ({"seconds": 0}, "above 0"),
        ({"simulations": 1.5}, "whole number"),
        ({"method": "bfs"}, "no method 'bfs'"),
        ({"method": mj.algorithms.mcts}, "expected an Algorithm"),
        ({"method": "pv-mcts"}, "needs --model"),
        ({"model": 3}, "model must be"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        mj.solve(Maze(), places(CODES), **options)


def test_two_players_are_sent_to_a_match():
    with pytest.raises(ValueError, match="play_match"):
        mj.solve(Gomoku(), mj.initial_states(Gomoku(), KEY, 1))


OWN_CODE = """
import dataclasses
import jax.numpy as jnp
from flax import nnx
from mcts_jax.envs import ShortestWalk

@dataclasses.dataclass(frozen=True)
class Corridor(ShortestWalk):
    max_steps: int = 12

class Net(nnx.Module):
    def __init__(self, observation_shape, num_actions, *, rngs):
        self.heads = nnx.Linear(observation_shape[0], num_actions + 1, rngs=rngs)

    def __call__(self, x):
        return self.heads(x)[:, 1:], self.heads(x)[:, 0]
"""


@pytest.mark.slow
def test_own_game_and_network_from_a_folder_with_its_own_envs(tmp_path):
    (tmp_path / "envs").mkdir()
    (tmp_path / "envs" / "mine.py").write_text(OWN_CODE)
    game, network = ("--game", "envs.mine:Corridor"), ("--network", "envs.mine:Net")

    def start(name, *flags):
        return commands.start(name, *flags, "--cpu-devices", 1, cwd=tmp_path)

    flags = ("--preset", "smoke", "--generations", 1, "--size", 7, "--out", "run")
    commands.succeed(start("train", *game, *network, *flags))
    (tmp_path / "envs" / "__init__.py").touch()
    flags = ("--model", "run", "--random", 1, "--simulations", 200, "--json", "out.json")
    refused = start("evaluate", *network, *flags)
    commands.succeed(start("evaluate", *game, *network, *flags))
    result = json.loads((tmp_path / "out.json").read_text())
    assert result["game"] == {"name": "Corridor", "size": 7, "max_steps": 12}
    assert result["total"] == -2
    assert "--game MODULE:Corridor" in refused.communicate()[1]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("absent:Game", "cannot import absent:Game"),
        ("tests.toy_games:Absent", "no attribute 'Absent'"),
        ("tests.toy_games:Hashed", "Hashed: it lacks num_actions"),
        ("tests.toy_games:Place", "by --game-option"),
        ("a b:", "must look like MODULE:CLASS"),
    ],
)
def test_a_wrong_name_of_own_code_is_explained(command, monkeypatch, name, cause):
    monkeypatch.setattr(sys, "path", [os.fspath(commands.ROOT), *sys.path])
    code, _, errors = command("evaluate", "--random", 1, "--game", name)
    assert code == 1 and cause in errors
