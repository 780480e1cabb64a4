"""WU-UCT and its baselines (Liu et al. 2020)."""

import math

import jax
import jax.numpy as jnp
import pytest

import mcts_jax as mj
from tests.papers.bandit import REWARDS, Bandit, visits_of

WORKERS = len(REWARDS)  # so that the first round tries each action once


def plain_visits(rounds, bound):
    """`bound` takes an action's reward, its visits, those unobserved, and the sums of both."""
    visits = [1] * WORKERS
    for _ in range(rounds - 1):
        unobserved = [0] * WORKERS
        for _ in range(WORKERS):
            actions = zip(REWARDS, visits, unobserved, strict=True)
            bounds = [bound(*action, sum(visits), sum(unobserved)) for action in actions]
            unobserved[bounds.index(max(bounds))] += 1
        visits = [n + o for n, o in zip(visits, unobserved, strict=True)]
    return visits


def test_wu_uct_counts_unobserved_samples_in_both_terms_of_the_bound():
    def equation_4(value, n, o, parent_n, parent_o):
        return value + 0.5 * math.sqrt(2 * math.log(parent_n + parent_o) / (n + o))

    scheme = mj.UnobservedCounts(leaves=WORKERS)
    found = visits_of(8 * WORKERS, selection=mj.UCB1(c=0.5), parallelism=scheme)
    assert found == plain_visits(8, equation_4)


def test_tree_parallel_search_takes_a_virtual_loss_from_the_value_alone():
    def with_loss(value, n, o, parent_n, parent_o):
        return value - 0.13 * o + 0.5 * math.sqrt(2 * math.log(parent_n) / n)

    scheme = mj.VirtualLoss(leaves=WORKERS, loss=0.13)
    found = visits_of(8 * WORKERS, selection=mj.UCB1(c=0.5), parallelism=scheme)
    assert found == plain_visits(8, with_loss)


@pytest.mark.parametrize("workers", [2, 8])
def test_root_p_gives_each_child_an_equal_search_and_plays_the_best(workers):
    search = mj.algorithms.uct(parallelism=mj.DividedRoot(leaves=workers), commit="visits")
    root, key = jnp.zeros(3, jnp.int32), jax.random.key(0)
    result = mj.run_search(Bandit(), root, key, search, num_simulations=80)
    assert result.visits.tolist() == [[16] * 5] * 3
    assert result.action.tolist() == [REWARDS.index(max(REWARDS))] * 3
    # Two workers have two and a half children each. Of eight, half work on two children.
    assert result.tree.size.sum() == 3 * (workers + {2: 6, 8: 12}[workers])
