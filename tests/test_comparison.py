"""Two agents on the same states."""

import json

import numpy as np
import pytest
from scipy import stats

import mcts_jax as mj


def test_a_comparison_is_students_paired_test():
    ours, theirs = np.random.default_rng(0).normal(size=(2, 30))
    comparison = mj.compare(np.append(ours, -np.inf), np.append(theirs, 1))
    expected = stats.ttest_rel(ours, theirs).confidence_interval(0.9)
    assert comparison.interval(0.9) == pytest.approx(tuple(expected))
    assert (comparison.wins, comparison.losses) == (
        (ours > theirs).sum(),
        (ours < theirs).sum() + 1,
    )
    assert "it alone solved 0, and the other alone 1; on the 30 that both solved" in str(comparison)
    with pytest.raises(ValueError, match="the same states"):
        mj.compare(ours, theirs[1:])


@pytest.mark.slow
def test_evaluate_compares_two_agents_on_the_same_boards(command, tmp_path):
    flags = ["--random", 6, "--size", "5x5", "--method", "mcts", "--simulations", 32]
    code, output, _ = command(
        "evaluate", *flags, "--opponent-simulations", 0, "--json", tmp_path / "out.json"
    )
    written = json.loads((tmp_path / "out.json").read_text())
    leads = np.subtract([x["score"] for x in written["boards"]], written["opponent_scores"])
    assert (
        code == 0
        and "against mcts (0 simulations a move), mcts (32 simulations a move) leads by" in output
    )
    assert (written["budget"], written["opponent_budget"]) == (
        {"simulations": 32},
        {"simulations": 0},
    )
    assert written["interval"][0] < written["lead"] == pytest.approx(leads.mean())
    assert leads.mean() > 0
