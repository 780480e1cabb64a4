"""Long runs on other people's clusters: schedulers, buckets, shared disks and many devices."""

import argparse
import errno
import json
import os
import signal
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from jax.experimental.layout import Format, Layout

import mcts_jax as mj
from mcts_jax._base import devices, disk_cache
from mcts_jax.cli import runtime
from mcts_jax.training import RunError, preset, run_folder, train
from mcts_jax.training.checkpoints import Checkpoints
from mcts_jax.training.replay import Queue, Samples
from mcts_jax.training.self_play import Request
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
    model = mj.load_model("samegame-look-ahead-7x7")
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
    monkeypatch.setattr(
        jax.distributed, "initialize", lambda *given, **options: asked.update(options, given=given)
    )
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
        ({"OMPI_COMM_WORLD_LOCAL_RANK": "1", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, [4, 5, 6, 7]),
    ],
)
def test_the_tasks_of_a_node_share_all_its_gpus(job, gpus, joined, monkeypatch, tmp_path):
    for name in ["nvidiactl", "nvidia-uvm", *(f"nvidia{x}" for x in range(8))]:
        (tmp_path / name).touch()
    monkeypatch.setattr(runtime, "_DEVICE_FILES", tmp_path)
    for name, value in job.items():
        monkeypatch.setenv(name, value)
    runtime.join(None, None, None)
    assert joined.get("jax_cuda_visible_devices", joined["local_device_ids"]) == gpus


@pytest.mark.parametrize(
    ("address", "is_private"),
    [("node1:99", False), ("10.0.0.7:99", False), ("127.0.0.1:99", True), ("[::1]:99", True)],
)
def test_the_coordinator_listens_everywhere_unless_it_is_named_by_loopback(
    address, is_private, joined
):
    runtime.join(address, 2, 0)
    assert joined["coordinator_bind_address"] == (address if is_private else None)


def test_open_mpi_5_joins_by_mpi4py_or_by_a_coordinator(joined, monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "2")
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    monkeypatch.setattr(runtime.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match="install mpi4py, or give"):
        runtime.join(None, None, None)
    runtime.join("node1:99", None, None)
    assert joined["given"] == ("node1:99", 4, 2) and joined["cluster_detection_method"] is None
    monkeypatch.setattr(runtime.importlib.util, "find_spec", lambda name: name == "mpi4py")
    runtime.join(None, None, None)
    assert joined["cluster_detection_method"] == "mpi4py"


@pytest.mark.parametrize("is_alone", [True, False])
def test_several_hosts_get_no_cache_of_their_own(is_alone, joined, monkeypatch):
    caches, parser = [], argparse.ArgumentParser()
    runtime.add_flags(parser)
    monkeypatch.setattr(runtime, "use_disk_cache", lambda: caches.append("used"))
    monkeypatch.setitem(
        jax.config._value_holders, "jax_compilation_cache_dir", mock.Mock(value=None)
    )
    runtime.start(parser.parse_args([] if is_alone else ["--distributed"]))
    assert caches == ["used"] * is_alone


def test_the_cache_drops_its_oldest_entries(tmp_path, joined, monkeypatch):
    files = dict.fromkeys(("jit_old-cache", "jit_new-cache"), bytes(1500))
    for age, (name, contents) in enumerate((files | {"notes.txt": b"mine"}).items(), 1):
        (tmp_path / name).write_bytes(contents)
        os.utime(tmp_path / name, (age, age))
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 2000)
    assert str(mj.use_disk_cache(tmp_path)) == joined["jax_compilation_cache_dir"]
    assert {x.name for x in tmp_path.iterdir()} == {"jit_new-cache", "notes.txt"}


@pytest.mark.parametrize(
    ("membership", "files", "job"),
    [
        (
            "0::/job/step",
            {"job/memory.max": 2**34, "job/step/memory.max": "max", "job/cpu.max": "250000 100000"},
            {},
        ),
        (
            "4:memory:/job\n2:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": 2**34,
                "cpu,cpuacct/job/cpu.cfs_quota_us": 300_000,
                "cpu,cpuacct/job/cpu.cfs_period_us": 100_000,
                "cpu,cpuacct/cpu.cfs_quota_us": -1,
                "cpu,cpuacct/cpu.cfs_period_us": 100_000,
            },
            {},
        ),
        ("0::/", {"cpu.max": "max 100000"}, {"CPUS_PER_TASK": 3, "MEM_PER_NODE": 2**14}),
        ("", {}, {"CPUS_PER_TASK": 3, "CPUS_ON_NODE": 4, "MEM_PER_CPU": 2**12, "MEM_PER_NODE": 0}),
    ],
)
def test_cores_and_memory_keep_to_a_jobs_limits(membership, files, job, tmp_path, monkeypatch):
    for name, contents in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{contents}")
    monkeypatch.setattr(os, "environ", {f"SLURM_{name}": str(x) for name, x in job.items()})
    monkeypatch.setattr(devices, "_GROUPS", tmp_path)
    monkeypatch.setattr(devices, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(devices.psutil, "virtual_memory", lambda: mock.Mock(available=2**40))
    assert devices.cores() == 3 and 2**32 < devices.free_memory() < 2**34


def test_a_job_that_waited_for_its_twin_resumes_the_run(unbroken, tmp_path, monkeypatch):
    locked = run_folder.locked

    def after_the_twin(folder, wait_seconds):
        monkeypatch.setattr(run_folder, "locked", locked)
        train(Maze(), TINY, folder, progress=False, callback=lambda *_: True)
        return locked(folder, wait_seconds)

    monkeypatch.setattr(run_folder, "locked", after_the_twin)
    train(Maze(), TINY, tmp_path, resume="auto", progress=False)
    assert commands.results(tmp_path) == unbroken


@pytest.mark.parametrize(
    ("changes", "flag"),
    [
        ({"replay_size": 10**9}, "--replay-size"),
        ({"simulations": 10**8}, "--parallel-games"),
        ({"batch_size": 10**8}, "--batch-size"),
        ({"jump_start_simulations": 10**8}, "--jump-start-simulations"),
    ],
)
def test_training_that_cannot_fit_names_the_option(changes, flag, tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "free_memory", lambda: 2**30)
    with pytest.raises(MemoryError, match=f"lower {flag}"):
        train(Maze(), TINY.replace(**changes), tmp_path / "run", progress=False)
    assert not (tmp_path / "run").exists()


def test_a_jump_start_plays_only_as_many_games_at_once_as_fit(monkeypatch):
    monkeypatch.setattr(devices, "free_memory", lambda: 2**30)
    config = TINY.replace(jump_start_simulations=10**6, games=256, parallel_games=256)
    trainer = Trainer(Maze(), config)
    weights, key = trainer.first_state(warm=False).train_state.weights, jax.random.key(0)
    _, trees = trainer.players.first.bytes_held(Request(weights, key, key, 256, 1.0))
    assert 2**27 < trees < 2**29


def test_a_users_envs_folder_is_not_hidden(tmp_path):
    (tmp_path / "envs" / "deep").mkdir(parents=True)
    for name in ("mine.py", "walks.py", "deep/game.py"):
        (tmp_path / "envs" / name).write_text("NAME = 'mine'")
    code = """
import envs.mine, envs.walks, envs.deep.game
from mcts_jax.envs import SameGame, ShortestWalk
assert envs.mine.NAME == envs.deep.game.NAME == __import__("sys").modules["envs.walks"].NAME
"""
    path = {"PYTHONPATH": str(commands.ROOT)}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | path, check=True)


LATE_HOST = """
import argparse, sys, time
from mcts_jax.cli import runtime
parser = argparse.ArgumentParser()
runtime.add_flags(parser)
runtime.start(options := parser.parse_args())
import jax, numpy as np
from mcts_jax._base import devices
time.sleep(35 * options.process_id)
highest = devices.sharded_jit(lambda x: jax.lax.pmax(x, devices.AXIS), (jax.P(),), jax.P())
assert highest(devices.place(np.int32(3))) == 3 and devices.on_any_host(options.process_id == 1)
"""


@pytest.mark.slow
def test_a_host_that_comes_late_is_waited_for(tmp_path):
    (tmp_path / "late.py").write_text(LATE_HOST)
    commands.run_on_two_hosts(tmp_path / "late")


@pytest.mark.slow
def test_sigterm_to_one_host_stops_both_and_the_same_command_goes_on(tmp_path):
    flags = ("--preset", "smoke", "--out", tmp_path, "--start-or-resume", "--generations")
    with commands.two_hosts("train", *flags, 1000) as hosts:
        assert any(line.startswith("generation 1") for line in hosts[0].stdout)
        hosts[1].terminate()
        errors = [host.communicate(timeout=120)[1] for host in hosts]
    assert [host.returncode for host in hosts] == [143, 143] and "Traceback" not in "".join(errors)
    assert "on 2 CPU devices in 2 processes" in errors[0]
    before = commands.results(tmp_path)
    commands.run_on_two_hosts("train", *flags, len(before) + 1)
    assert commands.results(tmp_path)[:-1] == before


_ON_FOUR_DEVICES = """
import json, sys, jax
jax.config.update("jax_num_cpu_devices", 4)
from mcts_jax.training import preset, trainer
from tests.toy_games import Maze
config = preset("smoke", network="dense", evaluate_every=0, games=3, replay_size=4000)
made = trainer.Trainer(Maze(), config)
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
