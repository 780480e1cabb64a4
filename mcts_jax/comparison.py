"""Compares two agents of a single-player game on the same states."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float


@dataclasses.dataclass(frozen=True)
class Comparison:
    """How one agent fared beside another. Printing it gives the lead and its 95% interval.

    Attributes:
        leads: [B] its score minus the other's, state by state. It is +∞ where only the other
            failed, −∞ where only it failed, and NaN where both did.
        agents: the method, the model and the budget of each side, if both are results of `solve`.
    """

    leads: Float[np.ndarray, " B"]
    agents: tuple[str, str] | None = None

    @property
    def lead(self) -> float:
        """The mean of the leads, over the states that both solved."""
        return float(self._scored.mean()) if self._scored.size else math.nan

    @property
    def wins(self) -> int:
        """States on which it scored more, or which only it solved."""
        return int((self.leads > 0).sum())

    @property
    def losses(self) -> int:
        """States on which it scored less, or which only the other solved."""
        return int((self.leads < 0).sum())

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Student's interval for `lead`. The agents differ clearly if it does not hold 0.

        Args:
            confidence: its level.

        Returns:
            Its lower and upper end. They are infinite with fewer than two states.
        """
        from scipy.special import stdtrit

        if (count := self._scored.size) < 2:
            return -math.inf, math.inf
        standard_error = self._scored.std(ddof=1) / math.sqrt(count)
        margin = float(standard_error * stdtrit(count - 1, (1 + confidence) / 2))
        return self.lead - margin, self.lead + margin

    def __str__(self) -> str:
        if self.agents is None:
            return self._outcome
        return f"against {self.agents[1]}, {self.agents[0]} {self._outcome}"

    @property
    def _outcome(self) -> str:
        low, high = self.interval()
        lead = f"leads by {self.lead:z.5g} (95%: {low:z.5g} to {high:z.5g})"
        counts = f"better on {self.wins} of {len(self.leads)}, and worse on {self.losses}"
        if self._scored.size == len(self.leads):
            return f"{lead}; {counts}"
        ours, theirs = np.isposinf(self.leads).sum(), np.isneginf(self.leads).sum()
        text = f"is {counts}: it alone solved {ours}, and the other alone {theirs}"
        return text + f"; on the {self._scored.size} that both solved, it {lead}" * bool(
            self._scored.size
        )

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        """A notebook shows the sentence, and not every lead."""
        printer.text(str(self))

    @property
    def _scored(self) -> Float[np.ndarray, " K"]:
        return self.leads[np.isfinite(self.leads)]


def compare(ours: Any, theirs: Any) -> Comparison:
    """Compares two agents state by state, which takes out how much the states themselves differ.

    Args:
        ours: what one agent made of B states: the result of `solve`, the `Games` of `play_games`,
            a `Solution`, or scores [B].
        theirs: what the other made of the same states, in the same order.

    Returns:
        The lead of `ours`, with its interval.
    """
    first, second = _scores(ours), _scores(theirs)
    if first.ndim != 1 or first.shape != second.shape:
        raise ValueError(
            "a comparison needs one score for each of the same states, "
            f"not scores of shapes {first.shape} and {second.shape}"
        )
    are_named = hasattr(ours, "agent") and hasattr(theirs, "agent")
    with np.errstate(invalid="ignore"):
        return Comparison(first - second, (ours.agent, theirs.agent) if are_named else None)


def _scores(result: Any) -> Float[np.ndarray, " B"]:
    """A failure has none."""
    is_solved = getattr(result, "solved", True)
    for name in ("solution", "best", "score"):
        result = getattr(result, name, result)
    scores = np.asarray(result, float)
    return np.where(np.isfinite(scores) & is_solved, scores, -np.inf)
