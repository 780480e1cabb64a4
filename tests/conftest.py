import gc
import os
from pathlib import Path

import jax
import jax.experimental
import jax.export
import pytest

from mcts_jax._base import platforms
from mcts_jax.cli import runtime
from mcts_jax.cli.main import main
from mcts_jax.environment.description import describe_game

gc.set_threshold(200_000)  # tracing makes many objects and little garbage
runtime._reuse_freed_memory()

# Most test time is compilation, and the programs run on small inputs.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_num_cpu_devices", 1)
if jax.__version_info__[:2] == (0, 10):  # elsewhere XLA may not know the flag, and would abort
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    )

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
_MAPPINGS = Path("/proc/self/maps")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """The cases of a test that its `usual_cases` does not name are `exhaustive`, but never all."""
    named, found = set(), set()
    for item in items:
        if usual := item.get_closest_marker("usual_cases"):
            named |= {(item.originalname, case) for case in usual.args}
            found.add((item.originalname, item.callspec.id))
            if item.callspec.id not in usual.args:
                item.add_marker(pytest.mark.exhaustive)
    in_ci = {item.function for item in items if not item.get_closest_marker("exhaustive")}
    never_run = {item.originalname for item in items if item.function not in in_ci}
    picks_cases = any("[" in argument for argument in config.args)
    if named - found and not picks_cases:
        raise pytest.UsageError(f"usual_cases names cases that do not exist: {named - found}")
    if never_run and not picks_cases:
        raise pytest.UsageError(f"CI would run no case of these tests: {never_run}")


@pytest.fixture(autouse=True)
def only_the_cpu_is_traced(request, monkeypatch):
    """Tracing is much of the time. Commands, and tests marked `every_platform`, trace all."""
    is_marked = request.node.get_closest_marker("every_platform")
    if not is_marked:
        monkeypatch.setattr(platforms, "known_platform", lambda: "cpu")
    # Each compiled kernel takes memory mappings, of which Linux allows a process 65,530.
    if is_marked or (_MAPPINGS.exists() and _MAPPINGS.read_bytes().count(b"\n") > 40_000):
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One for the whole test run and the commands that it starts, and none of the user's."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def data_folder():
    if "MCTS_JAX_DATA" not in os.environ:
        pytest.skip("MCTS_JAX_DATA is unset: it names the folder of the standard positions")
    return Path(os.environ["MCTS_JAX_DATA"])


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs a command in this process, on its one device: the exit code, output and errors."""
    monkeypatch.setattr(runtime, "start", lambda options: None)

    def run(*arguments):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def trained(monkeypatch):
    """What `train` would have run, without running it."""
    runs = []

    def run(trainer, state, folder, settings, *_):
        runs.append((describe_game(trainer.env), settings.config))

    monkeypatch.setattr("mcts_jax.training.run._run", run)
    monkeypatch.setattr("mcts_jax.training.trainer.Trainer.first_state", lambda *_, **__: None)
    return runs
