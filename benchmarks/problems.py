"""Small optimisation problems, each with an exact solver in NumPy."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy import optimize, sparse

import mcts_jax as mj


class Jobs(NamedTuple):
    duration: Float[Array, " N"]
    due: Float[Array, " N"]
    weight: Float[Array, " N"]
    is_done: Bool[Array, " N"]


@dataclasses.dataclass(frozen=True)
class Tardiness:
    """Order jobs on one machine. Each costs its weight for every unit of time that it is late."""

    num_actions: int = 18

    @property
    def max_steps(self) -> int:
        return self.num_actions

    def init(self, key: PRNGKeyArray) -> Jobs:
        duration, due, weight = jax.random.uniform(key, (3, self.num_actions), minval=0.1)
        return Jobs(duration, 0.6 * due * duration.sum(), weight, jnp.zeros(len(due), bool))

    def legal_actions(self, jobs: Jobs) -> Bool[Array, " N"]:
        return ~jobs.is_done

    def step(self, jobs: Jobs, job: Int[Array, ""]) -> tuple[Jobs, Float[Array, ""]]:
        jobs = jobs._replace(is_done=jobs.is_done.at[job].set(True))
        end = (jobs.duration * jobs.is_done).sum()
        return jobs, -jobs.weight[job] * jnp.maximum(end - jobs.due[job], 0)


class Cover(NamedTuple):
    holds: Bool[Array, "sets items"]
    cost: Float[Array, " sets"]
    is_covered: Bool[Array, " items"]


@dataclasses.dataclass(frozen=True)
class SetCover:
    """Buy sets until every item is in one."""

    num_actions: int = 60
    max_steps: int = 40  # and so many items

    def init(self, key: PRNGKeyArray) -> Cover:
        holds_key, cost_key = jax.random.split(key)
        shape = (self.num_actions, self.max_steps)
        holds = jax.random.bernoulli(holds_key, 0.1, shape) | jnp.eye(*shape, dtype=bool)
        cost = jax.random.uniform(cost_key, shape[:1], minval=0.5, maxval=1.5)
        return Cover(holds, cost, jnp.zeros(self.max_steps, bool))

    def legal_actions(self, cover: Cover) -> Bool[Array, " sets"]:
        return (cover.holds & ~cover.is_covered).any(1)

    def step(self, cover: Cover, bought: Int[Array, ""]) -> tuple[Cover, Float[Array, ""]]:
        return cover._replace(is_covered=cover.is_covered | cover.holds[bought]), -cover.cost[
            bought
        ]


class Cut(NamedTuple):
    weight: Float[Array, "N N"]
    side: Int[Array, " N"]  # −1 until it is chosen


@dataclasses.dataclass(frozen=True)
class MaxCut:
    """Put each vertex in turn on one of two sides. An edge across them earns its weight."""

    max_steps: int = 22
    num_actions: int = 2

    def init(self, key: PRNGKeyArray) -> Cut:
        weight = jnp.triu(jax.random.normal(key, (self.max_steps,) * 2), 1)
        return Cut(weight + weight.T, jnp.full(self.max_steps, -1, jnp.int32))

    def legal_actions(self, cut: Cut) -> Bool[Array, " 2"]:
        return jnp.full(2, cut.side[-1] < 0)

    def step(self, cut: Cut, side: Int[Array, ""]) -> tuple[Cut, Float[Array, ""]]:
        vertex = (cut.side >= 0).sum()
        across = (cut.weight[vertex] * (cut.side == 1 - side)).sum()
        return cut._replace(side=cut.side.at[vertex].set(side)), across


def _subset_sums(values: np.ndarray) -> np.ndarray:
    """[2^N] the sum over each subset, whose members are the bits of its index."""
    sums = np.zeros(1)
    for value in values:
        sums = np.concatenate([sums, sums + value])
    return sums


def _by_size(count: int) -> list[np.ndarray]:
    sizes = _subset_sums(np.ones(count))
    return [np.flatnonzero(sizes == size) for size in range(1, count + 1)]


def _best_order(jobs: Jobs) -> float:
    end = _subset_sums(jobs.duration)
    cost = np.where(end > 0, np.inf, 0)
    for subsets in _by_size(len(jobs.due)):
        for job, (due, weight) in enumerate(zip(jobs.due, jobs.weight, strict=True)):
            done = subsets[subsets >> job & 1 == 1]
            last = cost[done ^ 1 << job] + weight * np.maximum(end[done] - due, 0)
            cost[done] = np.minimum(cost[done], last)
    return -cost[-1]


def _best_tour(state: Any) -> float:
    """Each city has two edges. Subtours are forbidden as they turn up (Dantzig and others 1954)."""
    cities = np.asarray(state.game.coordinates, float)
    count = len(cities)
    starts, ends = np.triu_indices(count, 1)
    lengths = np.linalg.norm(cities[starts] - cities[ends], axis=-1)
    touches = (starts == np.arange(count)[:, None]) | (ends == np.arange(count)[:, None])
    constraints = [optimize.LinearConstraint(touches, 2, 2)]
    while True:
        found = _least(lengths, constraints)
        used = found.x > 0.5
        edges = sparse.coo_array((lengths[used], (starts[used], ends[used])), (count, count))
        subtours, subtour = sparse.csgraph.connected_components(edges, directed=False)
        if subtours == 1:
            return -found.fun
        is_inside = subtour == np.arange(subtours)[:, None]
        within = is_inside[:, starts] & is_inside[:, ends]
        constraints.append(optimize.LinearConstraint(within, ub=is_inside.sum(1) - 1))


def _least(cost: np.ndarray, constraints: Any) -> optimize.OptimizeResult:
    """Of cost · x, over zeros and ones."""
    exact = {"integrality": 1, "bounds": (0, 1), "options": {"mip_rel_gap": 0}}
    return optimize.milp(cost, constraints=constraints, **exact)


def _best_packing(state: Any) -> float:
    fits = optimize.LinearConstraint(state.game.weights, ub=state.game.remaining_budget)
    return -_least(-state.game.values, fits).fun


def _best_cover(cover: Cover) -> float:
    return -_least(cover.cost, optimize.LinearConstraint(cover.holds.T.astype(float), lb=1)).fun


def _best_cut(cut: Cut) -> float:
    total = np.zeros(1)
    for vertex, weights in enumerate(cut.weight):
        to_ones = _subset_sums(weights[:vertex])
        total = np.concatenate([total + to_ones, total + weights[:vertex].sum() - to_ones])
    return total.max()


PROBLEMS: dict[str, tuple[Callable[[], Any], Callable[[Any], float]]] = {
    "knapsack": (lambda: mj.adapters.JumanjiGame("Knapsack-v1"), _best_packing),
    "tsp": (lambda: mj.adapters.JumanjiGame("TSP-v1"), _best_tour),
    "tardiness": (Tardiness, _best_order),
    "set-cover": (SetCover, _best_cover),
    "max-cut": (MaxCut, _best_cut),
}
"""Each one's game, and the highest score of one of its states."""
