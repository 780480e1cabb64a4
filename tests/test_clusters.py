"""Long runs on other people's clusters: schedulers, buckets, shared disks and many devices."""

import errno
import json
import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental.layout import Format, Layout

import mcts_jax as mj
from mcts_jax.cli import cluster
from mcts_jax.training import RunError, preset, run_folder, train
from mcts_jax.training.checkpoints import Checkpoints
from mcts_jax.training.replay import Queue, Samples
from mcts_jax.training.trainer import Trainer
from tests import commands, mock_bucket
from tests.toy_games import Maze

pytestmark = pytest.mark.xdist_group("clusters")
TINY = preset("smoke", network="dense", blocks=1, evaluate_every=0, generations=3)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    train(Maze(), TINY, folder, progress=False)
    return commands.results(folder)


def test_a_matrix_held_by_columns_is_saved_as_it_is(tmp_path):
    model = mj.load_model("samegame-7x7")
    layer = model.network.hidden[0]
    kernel = layer.kernel[...]
    by_columns = Format(Layout(major_to_minor=(1, 0)), kernel.sharding)
    layer.kernel.value = jax.jit(lambda x: x + 0, out_shardings=by_columns)(kernel)
    model.save(tmp_path / "model")
    assert (mj.load_model(tmp_path / "model").network.hidden[0].kernel[...] == kernel).all()


@pytest.mark.parametrize(
    ("owner", "method", "saved"), [(Trainer, "run_generation", 1), (Checkpoints, "save", 2)]
)
def test_sigterm_ends_a_generation_but_no_saving_and_one_call_starts_or_resumes(
    owner, method, saved, unbroken, tmp_path, monkeypatch
):
    original, calls = getattr(owner, method), []

    def terminated_in_the_second(*arguments):
        calls.append(1)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGTERM)
        return original(*arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="143"):
        patch.setattr(owner, method, terminated_in_the_second)
        train(Maze(), TINY, tmp_path, resume="auto", progress=False)
    assert commands.results(tmp_path) == unbroken[:saved]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    train(Maze(), TINY, tmp_path, resume="auto", progress=False)
    assert commands.results(tmp_path) == unbroken


def test_starting_or_resuming_overwrites_nothing(command, tmp_path):
    (tmp_path / "notes.txt").touch()
    code, _, errors = command("train", "--out", tmp_path, "--start-or-resume")
    assert code == 1 and "is not empty" in errors


def test_without_system_locks_the_newest_process_takes_the_run_over(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "not on this disk")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    (tmp_path / ".lock").write_text("4242\nanother-node\n")
    with run_folder.locked(tmp_path) as check_older:
        check_older()
        with run_folder.locked(tmp_path) as check_newer:
            check_newer()
            with pytest.raises(RunError, match="taken over"):
                check_older()


@pytest.mark.slow
def test_a_run_lives_in_a_bucket(command, unbroken, tmp_path, monkeypatch):
    mock_bucket.install(monkeypatch, tmp_path / "cloud")
    monkeypatch.chdir(tmp_path)
    config, out = TINY.replace(tensorboard=True), "gs://bucket/run"
    train(Maze(), config.replace(generations=1), out, resume="auto", progress=False)
    train(Maze(), config, out, resume="auto", progress=False).save("gs://bucket/copy")
    stored = tmp_path / "cloud" / "bucket" / "run"
    assert commands.results(stored) == unbroken
    assert sorted(x.name for x in (stored / "checkpoints").iterdir()) == ["2", "3"]
    assert len(list((stored / "tensorboard").iterdir())) >= 3
    assert mj.load_model(out).generation == mj.load_model("gs://bucket/copy").generation == 3
    assert "is not empty" in command("train", "--out", out)[2]
    assert "only gs://" in command("train", "--out", "s3://bucket/run")[2]
    assert "on a disk" in command("evaluate", "--random", 1, "--pictures", out)[2]
    assert [x.name for x in tmp_path.iterdir()] == ["cloud"]


@pytest.mark.parametrize("devices", [1, 2, 5])
def test_a_replay_is_dealt_again_with_the_oldest_next_to_go(devices):
    ages = np.array(
        [2, 1, 4, 3, 13, 12, 11, 0], np.float32
    )  # two queues of four; the first is full
    queue = Queue(Samples(ages, {"value": ages}, None), np.array([4, 3]), np.array([2, 3]))
    dealt = queue.dealt_again(devices, capacity := -(-8 // devices))
    rows = dealt.samples.targets["value"].reshape(devices, capacity)
    assert sorted(rows[rows > 0]) == [1, 2, 3, 4, 11, 12, 13] and np.ptp(dealt.size) <= 1
    for row, size, cursor in zip(rows, dealt.size, dealt.cursor, strict=True):
        assert (np.diff(row[:size] % 10) <= 0).all() and cursor == size % capacity


SLURM = {"SLURM_LOCALID": "0", "SLURM_NTASKS": "2", "SLURM_STEP_NUM_NODES": "2"}
FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}
SECOND = {"SLURM_LOCALID": "1", "SLURM_NODEID": "2", "SLURM_STEP_TASKS_PER_NODE": "4(x2),2"}


@pytest.fixture
def joined(monkeypatch):
    """What JAX is asked for, in place of joining anything."""
    asked = {}
    for name in [x for x in os.environ if x.startswith(("SLURM", "OMPI", "CUDA_VISIBLE"))]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: asked.update(options))
    monkeypatch.setattr(jax.config, "update", asked.__setitem__)
    return asked


@pytest.mark.parametrize(
    ("job", "gpus"),
    [
        (SLURM | FOUR, [0, 1, 2, 3]),
        (SLURM | {"SLURM_GPUS_ON_NODE": "2"}, [0, 1]),
        (SLURM | FOUR | SECOND, [2, 3]),
        (SLURM | SECOND | {"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        (SLURM | SECOND | {"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_PER_TASK": "2"}, [0, 1]),
        (FOUR | {"OMPI_COMM_WORLD_LOCAL_RANK": "3", "OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, [3]),
        (SLURM | FOUR | {"JAX_LOCAL_DEVICE_IDS": "1"}, None),
        (SLURM, "all"),
    ],
)
def test_the_tasks_of_a_node_share_all_its_gpus(job, gpus, joined, monkeypatch):
    for name, value in job.items():
        monkeypatch.setenv(name, value)
    cluster.join(None, None, None)
    assert joined.get("jax_cuda_visible_devices", joined["local_device_ids"]) == gpus


@pytest.mark.parametrize(
    ("address", "is_private"),
    [("node1:99", False), ("10.0.0.7:99", False), ("127.0.0.1:99", True), ("[::1]:99", True)],
)
def test_the_coordinator_listens_everywhere_unless_it_is_named_by_loopback(
    address, is_private, joined
):
    cluster.join(address, 2, 0)
    assert joined["coordinator_bind_address"] == (address if is_private else None)


@pytest.mark.slow
def test_sigterm_to_one_host_stops_both_and_the_same_command_goes_on(tmp_path):
    flags = ("--preset", "smoke", "--out", tmp_path, "--start-or-resume", "--generations")
    with commands.two_hosts("train", *flags, 1000) as hosts:
        assert any(line.startswith("generation 1") for line in hosts[0].stdout)
        hosts[1].terminate()
        errors = [host.communicate(timeout=120)[1] for host in hosts]
    assert [host.returncode for host in hosts] == [143, 143] and "Traceback" not in "".join(errors)
    assert "training on 2 CPU devices in 2 processes" in errors[0]
    before = commands.results(tmp_path)
    commands.run_on_two_hosts("train", *flags, len(before) + 1)
    assert commands.results(tmp_path)[:-1] == before


_ON_FOUR_DEVICES = """
import json, sys, jax
jax.config.update("jax_num_cpu_devices", 4)
from mcts_jax.training import preset, trainer
from tests.toy_games import Maze
config = preset("smoke", network="dense", evaluate_every=0, games=3, replay_size=4000)
made = trainer.Trainer(Maze(), config.recipe())
state, metrics = made.run_generation(made.first_state(warm=False), 1, lambda *_: None)
queue = state.replay.training
rows = [len(shard.data) for shard in queue.samples.targets["value"].addressable_shards]
print(json.dumps([rows, queue.size.tolist(), metrics["loss"]]))
"""


@pytest.mark.slow
def test_each_device_holds_its_share_of_the_replay_even_with_too_few_games():
    program = [sys.executable, "-c", _ON_FOUR_DEVICES]
    output = subprocess.check_output(program, cwd=commands.ROOT, env=commands.environment())
    rows, sizes, loss = json.loads(output)
    assert rows == [1000] * 4 and [size > 0 for size in sizes] == [True] * 3 + [False] and loss > 0
