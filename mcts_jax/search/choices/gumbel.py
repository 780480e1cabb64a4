"""Selection by "Policy improvement by planning with Gumbel" (Danihelka et al., 2022)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcts_jax._base.platforms import unfused
from mcts_jax._base.pytree import require_range, static
from mcts_jax.search.choices.selection import Selection
from mcts_jax.search.per_root import as_column
from mcts_jax.search.trees.edges import Edges

_TINY = float(jnp.finfo(jnp.float32).tiny)


class Gumbel(Selection):
    """Sequential halving at the root; below it, visits track the improved policy.

    The improved policy is softmax(logits + σ(q)), σ(q) = (visit_offset + max N) · value_scale · q.
    It is also the policy target. Use it with `CompletedQ`.

    Attributes:
        max_considered: how many root actions are drawn, without replacement, to be halved.
        noise_scale: the size of the Gumbel draw. 0 considers the actions of highest prior.
        value_scale: c_scale of σ. None leaves q as the normalisation gave it.
        visit_offset: c_visit of σ.
        forced_playouts: k. Below the root, an action of prior P gets at least ⌊√(k · P · N)⌋ of N
            visits. The paper has none, and then one unlucky return can rule out the best
            move for good, whatever the budget.
    """

    max_considered: int = static(default=16)
    noise_scale: float = 1.0
    value_scale: float | None = 0.1
    visit_offset: float = 50.0
    forced_playouts: float | None = None

    differs_at_root: ClassVar = True
    _numbers_by_action: ClassVar = ("noise_scale",)

    def __post_init__(self) -> None:
        require_range("max_considered", self.max_considered, 1)
        require_range("forced_playouts", self.forced_playouts, 0)

    def prepare_root(self, priors: Array, legal: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        scale = as_column(self.noise_scale, len(priors))
        gumbel = scale * jax.random.gumbel(key, priors.shape, jnp.float32)
        return priors, gumbel + jnp.log(jnp.maximum(priors, _TINY))

    def with_root_noise(self, amount: float) -> "Gumbel":
        return self.replace(noise_scale=amount)

    def rank_untried(self, priors: Array, root_rank: Array, is_root: Array, noise: Array) -> Array:
        return jnp.where(is_root, root_rank, priors)

    def score(self, edges: Edges, q: Float[Array, "S M"]) -> Float[Array, "S M"]:
        sigma = self._sigma(edges, q)
        total = edges.total(edges.visits)
        below_root = _improved(edges, sigma) - edges.visits / (1 + total)
        if self.forced_playouts is not None:
            is_owed = jnp.square(edges.visits + 1) <= self.forced_playouts * edges.prior * total
            below_root += 2 * is_owed  # more than any two of these scores differ by

        started = edges.total(edges.new_visits).astype(jnp.int32)
        considered = jnp.minimum(edges.num_legal, self.max_considered)
        due = visits_due(started, considered, edges.num_simulations, self.max_considered)
        at_root = jnp.where(edges.new_visits == unfused(due), edges.root_rank + sigma, -jnp.inf)
        return jnp.where(edges.is_root, at_root, below_root)

    def conclude(self, edges: Edges, q: Float[Array, "A B"]) -> tuple[Array, Array]:
        sigma = self._sigma(edges, q)
        return _improved(edges, sigma), edges.among_most(edges.new_visits, edges.root_rank + sigma)

    def _sigma(self, edges: Edges, q: Float[Array, "S M"]) -> Float[Array, "S M"]:
        if self.value_scale is None:
            return q
        return visit_scale(edges, self.visit_offset, self.value_scale) * q


def visit_scale(edges: Edges, offset: float, scale: float) -> Float[Array, "1 M"]:
    return (offset + jnp.maximum(edges.highest(edges.visits), 0)) * scale


def _improved(edges: Edges, sigma: Float[Array, "S M"]) -> Float[Array, "S M"]:
    """softmax(logits + σ). Untried actions share a σ, so their slot's mass sums them all."""
    # Shifting by slots of no prior could make every weight underflow.
    counts = edges.available & (edges.mass > 0)
    shift = edges.highest(jnp.where(counts, sigma, -jnp.inf))
    weight = jnp.exp(jnp.where(counts, sigma - shift, -jnp.inf))
    return edges.prior * weight / jnp.maximum(edges.total(edges.mass * weight), _TINY)


def visits_due(
    started: Int[Array, "*lanes"],
    considered: Int[Array, "*lanes"],
    budget: Int[Array, "..."],
    most: int,
) -> Int[Array, "*lanes"]:
    """How many visits the root action that is next in turn has had, under sequential halving."""
    visits, started_in_phase, left = _phase(started, considered, budget, most)
    return visits + jax.lax.div(started_in_phase, left)


def rest_of_round(
    started: Int[Array, " B"], considered: Int[Array, " B"], budget: Int[Array, "*B"], most: int
) -> Int[Array, " B"]:
    """How many simulations remain until each action that is left has had one more."""
    _, started_in_phase, left = _phase(started, considered, budget, most)
    return left - jax.lax.rem(started_in_phase, left)


def _phase(started: Array, considered: Array, budget: Array, most: int) -> tuple[Array, ...]:
    """The visits with which the present phase began, its simulations so far, and its actions.

    Each of the ⌈log₂ considered⌉ phases shares an equal part of the budget among the actions left,
    at least a visit each. The last two share whatever remains. `most` bounds `considered`.
    """
    phases = jnp.maximum(32 - jax.lax.clz(jnp.maximum(considered, 1) - 1), 1)
    left, visits = jnp.maximum(considered, 1), jnp.zeros_like(started)
    for _ in range((most - 1).bit_length()):
        each = jnp.maximum(jax.lax.div(jnp.broadcast_to(budget, left.shape), phases * left), 1)
        is_past = (left > 2) & (started >= each * left)
        started = jnp.where(is_past, started - each * left, started)
        visits = jnp.where(is_past, visits + each, visits)
        left = jnp.where(is_past, jnp.maximum(left >> 1, 2), left)
    return visits, started, left
