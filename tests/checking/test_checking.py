"""`mcts-jax check` passes on a sound device, and finds the faults of others."""

import dataclasses

import jax
import pytest

from benchmarks.as_if import as_if_on
from mcts_jax.checking import beside_mctx, paths, report, speeds


@pytest.mark.slow
def test_every_check_passes_on_the_cpu(command, monkeypatch):
    monkeypatch.setattr(report, "_CPU_ROOTS", (16,))
    monkeypatch.setattr(paths, "_MOST_SECONDS", 20.0)  # other tests share the cores
    code, table, _ = command("check")
    assert code == 0 and table.count("| passed |") == 7, table
    assert "CPU device" in table and table.count("× as fast as mctx") == 2


def test_a_check_that_raises_fails_and_the_others_still_run(command, monkeypatch):
    def out_of_memory():
        raise RuntimeError("RESOURCE_EXHAUSTED | 3 GiB\nand a long trace")

    checks = {"first": out_of_memory, "second": lambda: paths.Verdict(True, "fine")}
    monkeypatch.setattr(report, "_checks", lambda: checks)
    code, table, _ = command("check")
    assert code == 1
    assert "| first | **failed** | RuntimeError: RESOURCE_EXHAUSTED / 3 GiB |" in table
    assert "| second | passed | fine |" in table


@pytest.mark.slow
def test_a_device_that_miscounts_one_score_fails(monkeypatch):
    def miscounting(*arguments, solve=paths.solve, **options):
        result = solve(*arguments, **options)
        score = result.solution.score.copy()
        score[3] += 1
        return dataclasses.replace(result, solution=result.solution._replace(score=score))

    monkeypatch.setattr(paths, "solve", miscounting)
    verdict = paths.default_solver()
    assert not verdict.has_passed and "31 of 32" in verdict.evidence


@pytest.mark.slow
def test_a_policy_that_disagrees_with_mctx_fails(monkeypatch):
    policies = beside_mctx.mctx_policies
    monkeypatch.setattr(policies, "gumbel_muzero_policy", policies.muzero_policy)
    assert not beside_mctx.compared("gumbel_muzero_policy", 16).has_passed


@pytest.mark.slow
def test_the_cpu_judges_where_jax_was_told_to_leave_it_out(monkeypatch):
    backends = jax._src.xla_bridge.backends()
    monkeypatch.setattr(jax._src.xla_bridge, "_backends", {"cuda": backends["cpu"]})
    jax._src.xla_bridge.get_backend.cache_clear()
    jax._src.xla_bridge.local_devices.cache_clear()
    with pytest.raises(RuntimeError, match="cpu"):
        jax.local_devices(backend="cpu")
    assert paths.tree_search().has_passed


@pytest.mark.slow
def test_the_two_ways_are_timed_beside_each_other():
    with as_if_on("gpu"):
        verdict = speeds.both_ways(8, 16)
    assert verdict.has_passed and "× as fast as walking" in verdict.evidence


def test_a_crash_of_loops_in_graphs_is_reported_and_fails_no_check(monkeypatch, tmp_path):
    crashing = tmp_path / "python"
    crashing.write_text("#!/bin/sh\nexit 139\n")
    crashing.chmod(0o755)
    monkeypatch.setattr("sys.executable", str(crashing))
    assert speeds.loops_in_graphs() == (True, "not usable: its process ended with code 139")
