"""WU-UCT and its baselines (Liu et al. 2020)."""

import math

import mcts_jax as mj
from tests.papers.bandit import REWARDS, visits_of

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
