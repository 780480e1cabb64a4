"""What a run's folder says of its game and its minutes."""

import dataclasses
import json
import subprocess
import sys
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

from mcts_jax.environment.description import describe_game
from mcts_jax.training import RunError, TrainingConfig, budget
from mcts_jax.training.run_folder import Settings, check_usable, read_settings, write_settings
from tests import commands


@dataclasses.dataclass(frozen=True)
class Shop:
    prices: object
    limit: float = np.inf


class Stall(NamedTuple):
    prices: object


class Market:
    def __init__(self, prices):
        self.stalls = {"fruit", "fish"}, [Stall(prices)], lambda x: x * prices


def settings_of(game, own=()):
    return Settings(describe_game(game), TrainingConfig(), list(own), None)


@pytest.mark.parametrize("kind", [Shop, Stall, Market])
def test_a_run_resumes_only_with_the_data_that_it_began_with(kind, tmp_path):
    write_settings(tmp_path, settings_of(kind(jnp.arange(3))))
    check_usable(tmp_path, settings_of(kind(np.arange(3, dtype="int32"))), resume=True)
    with pytest.raises(RunError, match=r"game's \w+ holds other data"):
        check_usable(tmp_path, settings_of(kind(jnp.array([0, 2, 1]))), resume=True)


def test_another_process_describes_a_game_alike():
    code = f"from {__name__} import *; print(describe_game(Market(jnp.arange(3))))"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=commands.ROOT, text=True)
    assert printed.strip() == str(describe_game(Market(jnp.arange(3))))


def test_the_settings_are_standard_json_and_name_a_network_of_ones_own(tmp_path):
    settings = settings_of(Shop("Infinity"), own=["network"])
    write_settings(tmp_path, settings)
    stored = json.loads((tmp_path / "config.json").read_text(), parse_constant=pytest.fail)
    assert stored["training"]["network"] == "own" and read_settings(tmp_path) == settings


@pytest.fixture
def clock(monkeypatch):
    seconds = [0.0]
    monkeypatch.setattr(budget, "perf_counter", lambda: sum(seconds))
    return seconds


def test_a_run_ends_in_time_for_its_last_evaluation_and_stays_ended(clock):
    config = TrainingConfig(minutes=10)
    minutes = budget.Budget(config, [])
    with minutes.evaluating():
        clock.append(40)
    clock.append(300)
    assert not minutes.affords_evaluation() and not minutes.is_out_of_time()
    clock.append(220)
    assert minutes.affords_evaluation() and minutes.is_out_of_time()
    history = [minutes.end_generation()]
    assert history[0]["seconds"] == 560 and budget.Budget(config, history).is_spent(1)
    assert not budget.Budget(config.replace(minutes=11), history).is_spent(1)


def test_baselines_end_after_a_tenth_of_the_minutes(clock):
    with budget.Budget(TrainingConfig(minutes=10), []).baseline(lambda *_: None) as report:
        for game in range(100):
            clock.append(7)
            report("plain search", game, 100)
    assert sum(clock) == 63
