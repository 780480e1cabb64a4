"""Rules for choosing an edge on the way down."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mcts_jax._base.noise import sampling_scores
from mcts_jax._base.pytree import require_range
from mcts_jax.environment import Environment, require_solutions
from mcts_jax.search.choices import returns
from mcts_jax.search.choices.choice import Choice
from mcts_jax.search.per_root import as_column
from mcts_jax.search.trees.edges import Edges

_TIE_BREAK = 1e-6
_USUAL_DIRICHLET_ALPHA = 0.3


class Selection(Choice):
    """Chooses an edge on the way down. Subclass this and write `score` to make your own.

    Attributes:
        differs_at_root: whether `score` has a formula of its own for the root. The root's step is
            then compiled apart, so that no step computes both.
    """

    differs_at_root: ClassVar[bool] = False

    def score(self, edges: Edges, q: Float[Array, "S M"]) -> Float[Array, "S M"]:
        """Scores the edges of one node in each of M lanes.

        Args:
            edges: its S slots.
            q: [S M] their normalised values.

        Returns:
            [S M] scores. The highest is followed.
        """
        raise NotImplementedError

    def prepare_root(
        self, priors: Float[Array, "B A"], legal: Bool[Array, "B A"], key: PRNGKeyArray
    ) -> tuple[Float[Array, "B A"], Float[Array, "B A"]]:
        """Draws any noise for B roots, once a search.

        Args:
            priors: [B A] the evaluator's.
            legal: [B A] the legal actions.
            key: one key for all roots.

        Returns:
            The priors [B A] to search with, and a number [B A] for each action: its `root_rank`.
        """
        return priors, priors

    def rank_untried(
        self,
        priors: Float[Array, "M A"],
        root_rank: Float[Array, "M A"],
        is_root: Bool[Array, "M 1"],
        noise: Float[Array, "M A"],
    ) -> Float[Array, "M A"]:
        """Orders the unexpanded actions of one node in each of M lanes.

        Args:
            priors: [M A] the node's.
            root_rank: [M A] the ranks from `prepare_root`.
            is_root: [M 1] whether the node is the root.
            noise: [M A] uniform draws in (0, 1).

        Returns:
            [M A] ranks. The highest is expanded next.
        """
        return priors

    def conclude(
        self, edges: Edges, q: Float[Array, "A B"]
    ) -> tuple[Float[Array, "A B"], Float[Array, "A B"]]:
        """Sums up the searches of B roots.

        Args:
            edges: the roots', with one slot for each of the A actions.
            q: [A B] their normalised values.

        Returns:
            The policy target [A B], and scores [A B] whose highest is the action to play.
        """
        total = edges.total(edges.visits)
        policy = jnp.where(total > 0, edges.visits / jnp.maximum(total, 1), edges.prior)
        return policy, edges.among_most(edges.visits, jnp.where(total > 0, edges.q, edges.prior))

    def with_root_noise(self, amount: float) -> "Selection | None":
        """The rule with so much noise at the root, or None if it has no such noise."""
        return None


class _UntriedFirst(Selection):
    """Tries every action once, in random order weighted by the prior, and breaks ties at random."""

    def rank_untried(self, priors: Array, root_rank: Array, is_root: Array, noise: Array) -> Array:
        return sampling_scores(priors, noise)

    def _untried_first(self, edges: Edges, score: Float[Array, "S M"]) -> Float[Array, "S M"]:
        return jnp.where(edges.untried, jnp.inf, score + _TIE_BREAK * edges.noise)


class Greedy(_UntriedFirst):
    """argmax Q, or with probability ε an action drawn from the prior.

    Attributes:
        epsilon: ε.
        final_epsilon: if given, ε moves linearly to this over the search.
    """

    epsilon: float = 0.0
    final_epsilon: float | None = None

    def __post_init__(self) -> None:
        require_range("epsilon", self.epsilon, 0, 1)
        require_range("final_epsilon", self.final_epsilon, 0, 1)

    def score(self, edges: Edges, q: Float[Array, "S M"]) -> Float[Array, "S M"]:
        change = 0.0 if self.final_epsilon is None else self.final_epsilon - self.epsilon
        epsilon = self.epsilon + change * edges.simulation / jnp.maximum(edges.num_simulations, 1)
        explore = edges.node_noise < epsilon
        drawn = sampling_scores(edges.mass, edges.noise)
        return self._untried_first(edges, jnp.where(explore, drawn, q))


class UCB1(_UntriedFirst):
    """argmax Q + c · sqrt(2 ln Σ N / N), once every action has been tried.

    Attributes:
        c: the exploration constant.
    """

    c: float = 1.0

    def __post_init__(self) -> None:
        require_range("c", self.c, 0)

    def score(self, edges: Edges, q: Float[Array, "S M"]) -> Float[Array, "S M"]:
        log_total = jnp.log(jnp.maximum(edges.total(edges.visits), 1))
        bonus = self.c * jnp.sqrt(2 * log_total / jnp.maximum(edges.visits, 1))
        return self._untried_first(edges, q + bonus)


class SinglePlayerUCB(_UntriedFirst):
    """SP-MCTS (Schadd et al. 2012; Seify 2020, Eq. 3.5 to 3.7), once every action has been tried.

    argmax Q + W · Q_max + c · sqrt(ln N(s) / N) + sqrt(variance + D / N).

    Under `NoNormalization` all is in the game's points, as published. Under a normalisation that
    tracks bounds, Q_max and the variance are scaled by the tree's range of returns.

    Attributes:
        c: the exploration constant.
        d: D, the variance that keeps a move of few visits in the running.
        max_weight: W.
    """

    c: float = 0.3
    d: float = 0.1
    max_weight: float = 0.02

    statistics: ClassVar = returns.STATISTICS

    def __post_init__(self) -> None:
        for name in ("c", "d", "max_weight"):
            require_range(name, getattr(self, name), 0)

    def check_game(self, env: Environment) -> None:
        require_solutions(env, "a rule that reads the highest return")

    def score(self, edges: Edges, q: Float[Array, "S M"]) -> Float[Array, "S M"]:
        unit: Array | float = 1.0
        if edges.bounds is not None:
            span = edges.bounds.tree_high - edges.bounds.tree_low
            unit = jnp.where(span > 0, span, 1)
        visits = jnp.maximum(edges.visits, 1)
        bonus = self.c * jnp.sqrt(jnp.log(jnp.maximum(edges.node_visits, 1)) / visits)
        deviation = jnp.sqrt(returns.variance(edges) / unit / unit + self.d / visits)
        q_max = returns.highest_q(edges)
        q_max = (q_max - edges.highest(q_max)) / unit
        return self._untried_first(edges, q + self.max_weight * q_max + bonus + deviation)


class PUCT(Selection):
    """argmax Q + c · prior · sqrt(N(s)) / (1 + N(s, a)).

    Attributes:
        c: the exploration constant.
        c_base: if given, c grows by ln((N(s) + c_base + 1) / c_base), as in AlphaZero.
        dirichlet_alpha: if given, Dirichlet noise over the legal actions replaces
            a share of the root's priors.
        dirichlet_fraction: that share.
    """

    c: float = 2.0
    c_base: float | None = None
    dirichlet_alpha: float | None = None
    dirichlet_fraction: float = 0.25

    _numbers_by_action: ClassVar = ("dirichlet_alpha", "dirichlet_fraction")

    def __post_init__(self) -> None:
        require_range("c", self.c, 0)
        require_range("dirichlet_alpha", self.dirichlet_alpha, 1e-6)
        require_range("dirichlet_fraction", self.dirichlet_fraction, 0, 1)

    def score(self, edges: Edges, q: Float[Array, "S M"]) -> Float[Array, "S M"]:
        c: Array | float = self.c
        if self.c_base is not None:
            c = c + jnp.log((edges.node_visits + self.c_base + 1) / self.c_base)
        return q + jnp.sqrt(edges.node_visits) * c * edges.prior / (edges.visits + 1)

    def prepare_root(self, priors: Array, legal: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        if self.dirichlet_alpha is not None:
            # In logs, because for a small α every draw can underflow.
            alpha = as_column(self.dirichlet_alpha, len(priors))
            draws = jax.random.loggamma(key, alpha, priors.shape, jnp.float32)
            dirichlet = jax.nn.softmax(jnp.where(legal, draws, jnp.finfo(jnp.float32).min))
            priors = priors + as_column(self.dirichlet_fraction, len(priors)) * (dirichlet - priors)
        return priors, priors

    def with_root_noise(self, amount: float) -> "PUCT":
        alpha = _USUAL_DIRICHLET_ALPHA if self.dirichlet_alpha is None else self.dirichlet_alpha
        return self.replace(dirichlet_alpha=alpha, dirichlet_fraction=amount)
