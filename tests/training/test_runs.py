"""A run survives whatever stops it, and is never overwritten."""

import json
import shutil
import signal

import pytest
import safetensors.numpy

from mcts_jax import load_model
from mcts_jax.training import run_folder
from tests import commands

pytestmark = pytest.mark.xdist_group("runs")
SMOKE = ("--preset", "smoke")
ONE_DEVICE = ("--cpu-devices", 1)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    commands.run("train", *SMOKE, *ONE_DEVICE, "--out", folder, "--generations", 6)
    return folder


@pytest.fixture
def run(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "run")


def contents(folder):
    return {
        path: path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.name != ".lock"
    }


def weights(folder):
    return {
        name: x.tolist()
        for name, x in safetensors.numpy.load_file(folder / "model.safetensors").items()
    }


@pytest.mark.slow
def test_a_run_killed_and_interrupted_ends_as_an_unbroken_one(unbroken, tmp_path):
    flags = (*ONE_DEVICE, "--out", tmp_path, "--generations", 6)
    for more, stop, code in ((SMOKE, signal.SIGKILL, -9), (["--resume"], signal.SIGINT, 130)):
        process = commands.start("train", *flags, *more)
        assert process.stdout.readline().startswith("generation")
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1]
        assert process.returncode == code
    assert len(commands.results(tmp_path)) < 6
    half_written = tmp_path / "checkpoints" / "6.orbax-checkpoint-tmp"
    half_written.mkdir(exist_ok=True)
    commands.run("train", *flags, "--resume")
    assert commands.results(tmp_path) == commands.results(unbroken)
    assert weights(tmp_path) == weights(unbroken)


@pytest.mark.slow
def test_a_run_goes_on_with_four_devices_and_then_with_two_hosts(run, unbroken):
    commands.run("train", "--out", run, "--resume", "--generations", 7, "--cpu-devices", 4)
    outputs = commands.run_on_two_hosts("train", "--out", run, "--resume", "--generations", 8)
    assert "generation 8" in outputs[0] and "generation" not in outputs[1]
    history = commands.results(run)
    assert history[:6] == commands.results(unbroken)
    assert [line["generation"] for line in history] == list(range(1, 9))
    assert history[-1]["value_loss"] < history[1]["value_loss"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (SMOKE, "is not empty"),
        (("--resume", "--simulations", 9), "simulations is 4, not 9"),
        (("--resume", "--size", "6x5"), "width is 5, not 6"),
        (("--resume", "--preset", "one-player"), "preset is smoke"),
        (("--resume", "--generations", 3), "has 6 generations"),
    ],
)
def test_a_run_is_left_alone_when_options_conflict(command, run, flags, cause):
    before = contents(run)
    code, _, errors = command("train", "--out", run, *flags)
    assert code == 1 and cause in errors
    assert contents(run) == before


def test_two_processes_cannot_share_a_run(command, run):
    with run_folder.locked(run):
        assert "another process" in command("train", "--out", run, "--resume")[2]


def test_a_damaged_checkpoint_is_named_and_the_one_before_still_works(command, run, unbroken):
    latest = run / "checkpoints" / "6"
    largest = max(
        (path for path in latest.rglob("*") if path.is_file()), key=lambda x: x.stat().st_size
    )
    largest.write_bytes(largest.read_bytes()[:1000])
    code, _, errors = command("train", "--out", run, "--resume")
    assert code == 1 and f"{latest} is damaged" in errors
    shutil.rmtree(latest)
    assert command("train", "--out", run, "--resume")[0] == 0
    assert weights(run) == weights(unbroken)


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_generation(command, run, unbroken):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    flags = ("train", "--out", run, "--resume", "--generations", 7)
    save = run_folder.write_metrics

    def fill_disk(*arguments):  # once the run has been read and its reports written again
        save(*arguments)
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))

    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                "mcts_jax.training.reporting.write_reports", lambda f, _, h: fill_disk(f, h)
            )
            code, _, errors = command(*flags)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert code == 1 and "generation 7 could not be saved" in errors
    assert weights(run) == weights(unbroken)
    assert command(*flags)[0] == 0
    assert len(commands.results(run)) == 7


def test_a_checkpoint_is_refused_as_a_model_with_the_place_of_the_model(unbroken):
    with pytest.raises(ValueError, match=f"Its latest model is in {unbroken}"):
        load_model(unbroken / "checkpoints" / "6")


def test_a_newer_run_is_refused(command, run):
    settings = json.loads((run / "config.json").read_text())
    (run / "config.json").write_text(json.dumps(settings | {"format": 99}))
    assert "needs a newer" in command("train", "--out", run, "--resume")[2]


@pytest.mark.slow
def test_a_small_boards_model_starts_a_run_on_larger_ones(command, unbroken, tmp_path):
    flags = ("train", *SMOKE, "--size", "6x4", "--start-from", unbroken, "--generations", 1)
    code, _, errors = command(*flags, "--out", tmp_path / "wider", "--channels", 9)
    assert code == 1 and "channels 8" in errors and not (tmp_path / "wider").exists()
    exported = tmp_path / "model.safetensors"
    assert (
        command(*flags, "--out", tmp_path / "run", "--learning-rate", 0, "--export", exported)[0]
        == 0
    )
    assert weights(tmp_path) == weights(unbroken)
    assert load_model(exported).game["width"] == 6


def test_stored_formats_still_open(command, tmp_path):
    stored = shutil.copytree(commands.ROOT / "tests" / "stored" / "run-format-1", tmp_path / "run")
    before = commands.results(stored)
    assert load_model(stored).generation == len(before)
    assert command("train", "--out", stored, "--resume", "--generations", len(before) + 1)[0] == 0
    after = commands.results(stored)
    assert after[:-1] == before and after[-1]["replay_size"] > before[-1]["replay_size"]


@pytest.mark.slow
def test_a_run_that_has_lost_its_checkpoints_keeps_its_model(run, command):
    shutil.rmtree(run / "checkpoints")
    before = contents(run)
    code, _, errors = command("train", "--out", run, "--resume", "--generations", 8)
    assert code == 1 and "has lost its last checkpoints" in errors
    assert contents(run) == before
