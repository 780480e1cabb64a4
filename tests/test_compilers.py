"""What the real TPU and CUDA compilers make of the main programs."""

import json
import shutil
import subprocess
import sys

import pytest

from benchmarks import compilers
from benchmarks.accelerator_programs import MEMORY, PROGRAMS
from tests.commands import ROOT

pytestmark = pytest.mark.slow
ONE_LIBTPU = pytest.mark.xdist_group("libtpu")  # it refuses to load while another process has it
PLATFORMS = [pytest.param("tpu", marks=ONE_LIBTPU), "cuda"]
ALL = [name for name in PROGRAMS if name.startswith(("solve-", "train-"))]


def compile_for(platform, folder, *arguments):
    return figures_of(["benchmarks.accelerators", platform, *arguments], platform, folder)


def figures_of(arguments, platform, folder):
    if not compilers.folder_of(platform).exists():
        pytest.skip("the compilers are missing: python -m benchmarks.compilers installs them")
    command = [sys.executable, "-m", *arguments]
    # libtpu is kept from the network, where a cloud's machines look for their metadata.
    offline = ["unshare", "-n"] if shutil.which("unshare") else []
    if offline and subprocess.run([*offline, "true"], capture_output=True).returncode:
        offline = []
    report = folder / "figures.json"
    done = subprocess.run([*offline, *command, "--json", report], cwd=ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[-2000:]
    return json.loads(report.read_text())


@pytest.mark.parametrize("platform", PLATFORMS)
def test_no_tree_is_copied(platform, tmp_path):
    found = compile_for(platform, tmp_path, "mctx-gumbel", "drop-in-gumbel", "mcts")
    assert found["mctx-gumbel"]["tree copies"]  # so the search for them works
    assert found["drop-in-gumbel"]["tree copies"] == found["mcts"]["tree copies"] == []
    assert 500 < found["mcts"]["MiB"] <= 1200


TREE_LOOPS = {"descend", "_descend_together", "back_up"}


@pytest.mark.parametrize(
    ("name", "options", "most"),
    [
        ("drop-in-gumbel", [], {"kernels": 45, "waits": 0, "MiB": 115}),
        ("drop-in-puct", [], {"kernels": 45, "waits": 0, "MiB": 111}),
        ("gumbel-planes", ["--one-turn"], {"kernels": 300, "launches": 20, "MiB": 1497}),
        ("mcts", [], {"kernels": 1500, "launches": 160, "MiB": 397}),
        ("train-accelerator", [], {"kernels": 1200}),
    ],
)
def test_a_step_on_a_gpu_takes_few_kernels_and_launches(name, options, most, tmp_path):
    found = figures_of(["benchmarks.launches", name, *options], "cuda", tmp_path)[name]
    assert found["kernels"] > 20 and not TREE_LOOPS & found["open loops"].keys()
    assert {x: found[x] for x in most if found[x] > most[x]} == {}


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.parametrize("name", ALL)
@pytest.mark.usual_cases("solve-beam-cuda", "solve-beam-tpu", "train-smoke-cuda")
def test_solvers_and_training_fit_a_small_device_as_we_estimate(name, platform, tmp_path):
    found = compile_for(platform, tmp_path, name)[name]
    assert 0 < found["MiB"] < MEMORY / 2**20
    if platform == "cuda" and found["our estimate"] and found["MiB"] > 500:
        assert 1 / 1.5 < found["our estimate"] / found["MiB"] < 1.5


def test_a_gpu_does_not_copy_the_table_of_duplicates(tmp_path):
    assert compile_for("cuda", tmp_path, "pv-mcts")["pv-mcts"]["tree copies"] == []


@ONE_LIBTPU
def test_chips_that_share_a_batch_exchange_no_trees(tmp_path):
    found = compile_for("tpu", tmp_path, "drop-in-gumbel", "mcts", "--chips", "4")
    assert [x["largest exchange"] for x in found.values()] == [0, 0]
    assert found["drop-in-gumbel"]["MiB"] < 64 and found["mcts"]["MiB"] < 300
