"""What `solve` returns."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Int

from mcts_jax.search.moves.solution import Solution
from mcts_jax.solvers.record import SearchRecord


@dataclasses.dataclass(frozen=True, kw_only=True)
class SolveResult:
    """What `solve` found for B states. The arrays are NumPy's.

    Attributes:
        solution: the `actions` [B T], `length` [B] and `score` [B] of each state's best game. In a
            game of chance it is the game that was played.
        simulations: [B] how many were run for each state; for a beam, the positions that it
            expanded.
        seconds: the search time of all states together, compilation aside.
        method: the name of the method that ran, or "custom" for an `Algorithm`.
        model: the name of the model that it played, "your own" for a bare network, or None.
        budget: the "seconds" of a state, or the "simulations" of a move.
        interrupted: whether Ctrl-C cut the search short.
        record: what a tree or beam did for the first state, if `record=True`.
        history: the seconds and the mean of the best scores, at each gain since every state has
            been solved. With several hosts, it is that of this host's states.
        solved: [B] whether each game is a success: it has a finite score, ends at a goal if the
            game has `is_goal`, and does not end where `is_infeasible`. The solution of any other
            state is the failure that came nearest.
    """

    solution: Solution
    simulations: Int[np.ndarray, " B"]
    seconds: float
    method: str
    model: str | None = None
    budget: dict[str, float] = dataclasses.field(default_factory=dict)
    interrupted: bool
    record: SearchRecord | None = dataclasses.field(repr=False)
    history: tuple[tuple[float, float], ...] = dataclasses.field(repr=False)
    solved: Bool[np.ndarray, " B"]

    @property
    def agent(self) -> str:
        """Its method, its model and its budget, in words."""
        model = f" with {self.model}" if self.model else ""
        return f"{self.method}{model} ({describe_budget(self.budget)})"


def describe_budget(budget: dict[str, float]) -> str:
    units = {"seconds": "s a state", "simulations": "simulations a move"}
    return ", ".join(f"{amount:,.10g} {units[name]}" for name, amount in budget.items())
