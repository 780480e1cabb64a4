"""Numbers go into `solve` whole, and its scores are the sums of their moves' rewards."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import mcts_jax as mj
from mcts_jax._base import devices

GREEDY = {"method": "greedy", "simulations": 1, "progress": False}
START = np.zeros(1, np.int32)


@dataclasses.dataclass(frozen=True)
class Payments:
    amounts: jax.Array
    num_actions: int = 2
    max_steps: int = 3

    def init(self, key):
        return jnp.int32(0)

    def legal_actions(self, state):
        return jnp.ones(2, bool)

    def step(self, state, action):
        return state + 1, jnp.asarray(self.amounts)[state]


def test_large_rewards_may_cancel():
    assert mj.solve(Payments(jnp.array([-1e9, 8, 1e9])), START, **GREEDY).solution.score == [8]


@pytest.mark.parametrize("number", [10**12, -(2**31) - 1, 1e39])
def test_numbers_that_32_bits_cannot_hold_are_refused(number):
    with pytest.raises(ValueError, match="in the game does not fit"):
        mj.solve(Payments(np.array([1, 2, number])), START, **GREEDY)
    with pytest.raises(ValueError, match="in the states does not fit"):
        mj.beam_search(Payments(jnp.ones(3)), np.array([number]), width=1)


def test_a_start_needs_whole_actions():
    with pytest.raises(ValueError, match="must be whole numbers"):
        mj.solve(Payments(jnp.ones(3)), START, start=[[0.9, 0, 0]], **GREEDY)


def test_a_horizon_that_no_memory_holds_is_refused_at_once():
    with pytest.raises(MemoryError, match="lower `max_steps`"):
        mj.solve(Payments(jnp.ones(3), max_steps=10**9), START.repeat(64), **GREEDY)


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux tells the limit")
def test_a_limit_on_addresses_counts_as_one_on_memory(monkeypatch):
    used = types.SimpleNamespace(rss=2**20, vms=2**30)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: used)
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (2**30 + 1000,) * 2)
    assert devices.free_memory() == 1000
