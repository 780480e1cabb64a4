"""`evaluate.py`, checked by replaying what it writes in plain Python."""

import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcts_jax.envs.samegame.moves import parse_moves
from PIL import Image

import mcts_jax as mj
from mcts_jax import PUCT, algorithms, load_model, named_algorithm
from mcts_jax.cli.changes import changed
from mcts_jax.envs import SameGame, read_boards
from mcts_jax.search.choices.backup import TemporalDifference
from tests import commands
from tests import plain_samegame as plain

BOARD = commands.ROOT / "tests" / "boards" / "same-digits.txt"
MODEL = commands.ROOT / "tests" / "stored" / "run-format-1" / "model.safetensors"
MIXED = "110011\n112211\n113202\n311202\n\nboard two\n012\n120\n201\n\nboard three\n0.\n01\n11\n"


@pytest.fixture
def boards(tmp_path):
    (tmp_path / "boards.txt").write_text(MIXED)
    return tmp_path / "boards.txt"


def checked(boards, result_file):
    result = json.loads(result_file.read_text())
    for grid, board in zip(read_boards(boards), result["boards"], strict=True):
        assert plain.replay(plain.from_grid(grid), board["moves"]) == board["score"]
    assert result["total"] == sum(board["score"] for board in result["boards"])
    return result


@pytest.mark.parametrize(
    "flags",
    [
        ("--method", "mcts"),
        ("--method", "sarsa-uct", "--trace-decay", 0.5, "--parallel", "tree", "--leaves", 4),
        pytest.param(("--model", MODEL), marks=pytest.mark.exhaustive),
        ("--model", MODEL, "--method", "policy-mcts", "--rollout", "network"),
    ],
)
@pytest.mark.usual_cases("flags0")
def test_boards_of_several_sizes_are_solved_and_counted(command, boards, tmp_path, flags):
    out = tmp_path / "out.json"
    code, output, _ = command(
        "evaluate", "--boards", boards, "--simulations", 60, "--json", out, *flags
    )
    result = checked(boards, out)
    assert code == 0 and f"total {result['total']}" in output
    assert result["boards"][1] == {"score": -3, "moves": []}
    assert result["simulations"] > 0 and result["simulations"] % 60 == 0


@pytest.mark.slow
def test_the_default_solves_within_seconds_and_draws_pictures(command, tmp_path):
    out, pictures = tmp_path / "out.json", tmp_path / "pictures"
    flags = ("--boards", BOARD, "--json", out, "--pictures", pictures, "--show")
    code, output, _ = command("evaluate", *flags)
    (board,) = checked(BOARD, out)["boards"]
    assert code == 0 and board["score"] == 1104
    assert "B B A A B B" in output
    assert Image.open(pictures / "solution.gif").n_frames == len(board["moves"]) + 1
    for name in ("board", "policy", "visits", "tree"):
        assert np.asarray(Image.open(pictures / f"{name}.png")).std() > 10


@pytest.mark.parametrize("method", ["tabu-mcts", "beam"])
@pytest.mark.slow
def test_many_boards_go_in_batches(command, boards, tmp_path, monkeypatch, method):
    monkeypatch.setattr("mcts_jax.solving.memory.lanes", lambda: 1)
    flags = ("--method", method, "--simulations", 60, "--json", tmp_path / "out.json")
    command("evaluate", "--boards", boards, *flags)
    assert checked(boards, tmp_path / "out.json")["boards"][0]["score"] > 1000


@pytest.mark.slow
def test_two_hosts_share_the_boards(boards, tmp_path):
    out = tmp_path / "out.json"
    outputs = commands.run_on_two_hosts(
        "evaluate", "--boards", boards, "--simulations", 9, "--json", out
    )
    assert f"total {checked(boards, out)['total']}" in outputs[0] and "total" not in outputs[1]


@pytest.mark.parametrize(
    ("flags", "most"), [(("--method", "mcts", "--simulations", 60), 8 * 60), (("--seconds", 9), 60)]
)
@pytest.mark.slow
def test_ctrl_c_writes_the_best_so_far(command, boards, tmp_path, monkeypatch, flags, most):
    presses = [signal.SIGINT]

    def press_once(bar, share):
        if share > 0 and presses:
            signal.raise_signal(presses.pop())

    monkeypatch.setattr("mcts_jax._base.messages.Bar.advance", press_once)
    out = tmp_path / "out.json"
    code, *_ = command("evaluate", "--boards", boards, "--json", out, *flags)
    result = checked(boards, out)
    assert code == 130 and result["interrupted"] and result["simulations"] <= most


@pytest.mark.slow
def test_a_beam_shared_by_three_devices_is_the_beam_of_one(command, tmp_path):
    flags = ("--random", 4, "--size", "6x6", "--simulations", 5, "--json")
    command("evaluate", *flags, tmp_path / "one")
    commands.run("evaluate", *flags, tmp_path / "three", "--cpu-devices", 3)
    one, three = (json.loads((tmp_path / name).read_text()) for name in ("one", "three"))
    assert one["method"] == "beam" and one["boards"] == three["boards"]


@pytest.mark.slow
def test_other_games_and_matches(command, tmp_path):
    out = tmp_path / "out.json"
    command(
        "evaluate", "--game", "shortest-walk", "--random", 2, "--simulations", 50, "--json", out
    )
    assert json.loads(out.read_text())["boards"] == [{"score": -1, "moves": [1, 1]}] * 2
    flags = ("--game", "pgx:tic_tac_toe", "--random", 20, "--opponent-simulations", 1)
    _, output, _ = command("evaluate", *flags, "--json", out)
    assert "Elo +" in output and json.loads(out.read_text())["wins"] > 12


def test_flags_reach_the_choices_that_they_name():
    changes = {"selection": "greedy", "epsilon": 0.2, "trace_decay": 0.3, "new_nodes": 0}
    search = changed(algorithms.sarsa_uct(), None, changes)
    assert search.selection.epsilon == 0.2 and search.new_nodes is None
    assert search.backup == TemporalDifference(trace_decay=0.3)

    changes = {"candidates": 3, "backup": "mixed", "max_weight": 0.9, "restarts": 2}
    search = changed(named_algorithm("policy-mcts", SameGame()), None, changes)
    assert (search.evaluator.guide.candidates, search.evaluator.guide.policy) == (3, "tabu")
    assert (search.backup.max_weight, search.restarts) == (0.9, 2)


def test_moves_are_replayed_and_the_first_illegal_one_is_named(command, tmp_path):
    moves, out = tmp_path / "moves.txt", tmp_path / "out.json"
    moves.write_bytes("x,y\r\n0,2 # the big group\r\n(0, 3)\r\n".encode("utf-16"))
    code, _, errors = command("evaluate", "--boards", BOARD, "--moves", moves, "--json", out)
    assert code == 1 and "line 3: move 2 on board 1 is illegal: (0, 3) is empty" in errors

    moves.write_text("0 2\n")
    _, output, _ = command("evaluate", "--boards", BOARD, "--moves", moves, "--json", out)
    assert "total 36" in output and "still has moves" in output
    assert "total 36" in command("evaluate", "--boards", BOARD, "--moves", out)[1]


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.binary(max_size=30) | st.text('0123456789 ,-\n[]{}":#movesbard', max_size=40).map(str.encode)
)
def test_any_file_of_moves_is_read_or_refused_by_name(data):
    try:
        games = parse_moves(data, "moves.txt")
    except ValueError as error:
        assert str(error).startswith("moves.txt")
    else:
        assert all(type(move.x) is type(move.y) is int for game in games for move in game)


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.lists(st.tuples(st.integers(0, 31), st.integers(0, 31)), min_size=1), min_size=1)
)
def test_moves_read_back_from_both_forms(games):
    lines = "\n\n".join("\n".join(f"{x} {y}" for x, y in game) for game in games)
    for text in (lines, json.dumps({"boards": [{"moves": game} for game in games]})):
        assert [[move[:2] for move in game] for game in parse_moves(text.encode(), "")] == games


def test_pv_mcts_with_a_shipped_model_selects_by_puct():
    model = load_model("samegame-look-ahead-7x7")
    assert isinstance(named_algorithm("pv-mcts", SameGame(7, 7), model).selection, PUCT)


def test_moves_read_as_a_spreadsheet_saves_them():
    games = parse_moves(b'# best\n"x","y"\n"0","1"\n2.0;3.0;\n,\n4,5 # last\n', "moves.csv")
    assert [[move[:2] for move in game] for game in games] == [[(0, 1), (2, 3)], [(4, 5)]]
    with pytest.raises(ValueError, match="line 2: expected two whole numbers"):
        parse_moves(b"0,1\n#DIV/0!,1\n", "moves.csv")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--random 1 --simulation 5", "unrecognized"),
        ("--random 0", "from 1"),
        ("--random 1 --seconds nan", "finite"),
        ("--random 1 --size 33x5", "from 1 to 32"),
        ("--random 1 --size big", "15x15"),
        ("--random 1 --colors 16", "from 1 to 15"),
        ("--random 1 --simulations 2000000000", "GiB free: lower --simulations"),
        ("--random 2000000000", "or solve fewer states"),
        ("--random 1 --json {tmp}/no/out.json", "cannot write"),
        ("--random 1 --json {tmp}", "is a folder"),
        ("--random 1 --method mcts --trace-decay 0.5", "--trace-decay has no meaning"),
        ("--random 1 --method mpv-mcts --game random-walk", "needs --model"),
        ("--random 1 --method beam --leaves 2", "--leaves has no meaning"),
        ("--random 1 --method beam --game nogo", "only a tree search can play a match"),
        ("--random 1 --method mpv-mcts --model samegame-beam-15x15", "two networks"),
        ("--random 1 --rollout greedy", "no rollout policy"),
        ("--random 1 --game chess", "no game 'chess'"),
        ("--random 1 --game nogo --model {tmp}/model", "trained for SameGame, with"),
        ("--random 1 --model {tmp}/short", "cut short"),
        ("--random 1 --model {tmp}/flipped", "checksum"),
        ("--random 1 --model {tmp}/newer", "needs a newer"),
        ("--random 1 --model {tmp}/absent", "is not a file"),
        ("--boards {tmp}/absent", "cannot read"),
        ("--boards {tmp}/board --json {tmp}/board", "would overwrite"),
        ("--boards {tmp}/bad", "line 2"),
    ],
)
def test_mistakes_get_one_plain_line(command, tmp_path, flags, cause):
    model = MODEL.read_bytes()
    shutil.copy(BOARD, tmp_path / "board")
    for name, content in {
        "model": model,
        "short": model[:-9],
        "flipped": model[:-1] + bytes([model[-1] ^ 1]),
        "newer": model.replace(b'format\\": 1', b'format\\": 9'),
        "bad": b"0011\n011\n0011\n",
    }.items():
        (tmp_path / name).write_bytes(content)
    code, _, errors = command("evaluate", *flags.format(tmp=tmp_path).split())
    assert code in (1, 2) and cause in errors.splitlines()[-1] and "Traceback" not in errors


def test_neither_help_nor_an_import_starts_a_backend(tmp_path):
    (tmp_path / "envs.py").write_text("raise RuntimeError('the user has their own envs')")
    program = f"""
import sys
sys.path.append({str(commands.ROOT)!r})
from mcts_jax.cli.main import main
try:
    main(["train", "--help"])
except SystemExit:
    pass
from mcts_jax import *
from mcts_jax.training import *
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized()
"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "--preset" in done.stdout, done.stderr


@pytest.mark.slow
def test_the_result_is_written_though_nobody_reads_the_table(tmp_path):
    flags = ("--random", 2, "--size", "4x4", "--method", "mcts", "--simulations", 4)
    process = commands.start("evaluate", *flags, "--json", tmp_path / "out.json")
    process.stdout.close()
    assert "Traceback" not in process.stderr.read()
    process.wait()
    assert len(json.loads((tmp_path / "out.json").read_text())["boards"]) == 2


@pytest.mark.parametrize(
    ("flags", "warned"),
    [
        ("--opponent uct --opening-moves 2 --zero-is-empty", "opening-moves zero-is-empty"),
        ("--parallel wu-uct --max-depth 112 --network a:B", "parallel max-depth network"),
        ("--parallel wu-uct --leaves 2 --max-depth 2", ""),
    ],
)
def test_evaluate_names_its_flags_without_effect(command, monkeypatch, flags, warned):
    def stop(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("mcts_jax.solve", stop)
    errors = command("evaluate", "--random", 1, "--simulations", 5, *flags.split())[2]
    found = {line.split()[1][2:] for line in errors.splitlines() if line.startswith("warning:")}
    assert found == set(warned.split())


def test_a_flag_that_names_a_choice_keeps_its_other_options():
    search = mj.algorithms.sarsa_uct(discount=0.5, leaves=4, selection=mj.PUCT(c=30.0))
    after = changed(search, None, {"selection": "puct", "backup": "mixed", "parallel": "wu-uct"})
    assert (after.selection, after.backup) == (mj.PUCT(c=30.0), mj.MixedBackup(discount=0.5))
    assert after.parallelism == mj.UnobservedCounts(leaves=4)
