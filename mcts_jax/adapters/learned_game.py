"""A learned model in mctx's form, as a game that any of our searches can play."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import mctx
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._base.hashing import state_hash
from mcts_jax._base.pytree import require_range, take


class _Imagined(NamedTuple):
    embedding: Any
    logits: Float[Array, "*B A"]
    value: Float[Array, "*B"]
    discount: Float[Array, "*B"]  # of the move that led here
    legal: Bool[Array, "*B A"]
    key: PRNGKeyArray


def _predictions(observations: tuple[Array, Array]) -> tuple[Array, Array]:
    return observations


@dataclasses.dataclass(frozen=True)
class LearnedGame:
    """A model of MuZero's kind, as a game. Its weights are traced, and all nodes share them.

    A step is a call of `recurrent_fn`, whose discount applies as well as the backup's. Each node
    has a key of its own, so a random model is drawn from once for each. Below the roots every
    action is legal. A state has the model's `embedding`, `logits` and `value`.

    Attributes:
        params: passed to `recurrent_fn`.
        root: `prior_logits` [B A], `value` [B] and `embedding` [B ...] of the B roots.
        recurrent_fn: a function from (params, key, action [B], embedding) to a `RecurrentFnOutput`
            and the next embedding.
        invalid_actions: [B A] 1 where an action is invalid at the root.
        max_steps: how many moves a search may look ahead. Nothing is earned after them.
        key: decides the keys that `recurrent_fn` gets. The default is key 0.
    """

    params: Any
    root: mctx.RootFnOutput
    recurrent_fn: mctx.RecurrentFn
    invalid_actions: Array | None = None
    max_steps: int = 128
    key: PRNGKeyArray | None = None

    State: ClassVar = _Imagined
    reseed: ClassVar = None  # what the model draws is imagined, and so need not be hidden
    __hash__ = None  # type: ignore[assignment]  # so that its arrays are traced

    def __post_init__(self) -> None:
        require_range("max_steps", self.max_steps, 1)

    @property
    def num_actions(self) -> int:
        """A."""
        return self.root.prior_logits.shape[-1]

    @property
    def states(self) -> Any:
        """[B ...] the roots, to search from."""
        logits, value = (jnp.float32(x) for x in (self.root.prior_logits, self.root.value))
        invalid = jnp.zeros_like(logits) if self.invalid_actions is None else self.invalid_actions
        keys = jax.random.split(jax.random.key(0) if self.key is None else self.key, len(value))
        return _Imagined(
            self.root.embedding, logits, value, jnp.ones_like(value), invalid == 0, keys
        )

    @property
    def network(self) -> Any:
        """For an algorithm: it gives the priors and values that the model has predicted."""
        return _predictions

    def init(self, key: PRNGKeyArray) -> _Imagined:
        return take(self.states, jax.random.randint(key, (), 0, len(self.root.value)))

    def legal_actions(self, state: _Imagined) -> Bool[Array, " A"]:
        return state.legal

    def observe(self, state: _Imagined) -> tuple[Float[Array, " A"], Float[Array, ""]]:
        return state.logits, state.value

    def step(self, state: _Imagined, action: Int[Array, ""]) -> tuple[_Imagined, Float[Array, ""]]:
        batch_of_one = take((action, state.embedding), None)
        of_action = state_hash(batch_of_one[0]).address[0]  # which may be any pytree
        key, model_key = jax.random.split(jax.random.fold_in(state.key, of_action))
        output, embedding = take(self.recurrent_fn(self.params, model_key, *batch_of_one), 0)
        numbers = (output.prior_logits, output.value, output.discount)
        logits, value, discount = map(jnp.float32, numbers)
        after = _Imagined(embedding, logits, value, discount, jnp.ones_like(state.legal), key)
        return after, output.reward

    def last_discount(self, state: _Imagined) -> Float[Array, ""]:
        return state.discount
