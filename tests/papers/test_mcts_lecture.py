"""The selection rules of Liu's lecture."""

import math

import pytest

import mcts_jax as mj
from tests.papers.bandit import REWARDS, visits_of


def test_greedy_selection_tries_each_action_and_then_only_the_best():
    assert visits_of(30, selection=mj.Greedy()) == [1, 1, 1, 26, 1]


@pytest.mark.parametrize("c", [0.3, 1.0])
def test_uct_follows_the_upper_confidence_bound(c):
    visits = [1] * len(REWARDS)
    while sum(visits) < 80:
        bounds = [
            reward + c * math.sqrt(2 * math.log(sum(visits)) / count)
            for reward, count in zip(REWARDS, visits, strict=True)
        ]
        visits[bounds.index(max(bounds))] += 1
    assert visits_of(80, selection=mj.UCB1(c=c)) == visits
