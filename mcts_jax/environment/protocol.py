"""The protocol that a game meets, and how a breach of it is reported."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

NO_ACTION = -1

State: TypeAlias = Any
"""One position of a game, as any pytree of arrays."""

States: TypeAlias = Any
"""Positions stacked along a leading batch axis."""


class Environment(Protocol):
    """A game, as pure functions of one position. Search batches them with `jax.vmap`.

    Make it a frozen dataclass. Its numbers and strings are compiled into each program. Its arrays,
    such as a learnt model's weights, are traced, and all roots share them. Whatever varies between
    instances of a problem belongs in the state. A game may also have any `OptionalMembers`.
    """

    @property
    def num_actions(self) -> int:
        """Actions are the integers from 0 up to this."""

    @property
    def max_steps(self) -> int:
        """A game ends after this many moves, if not before."""

    def init(self, key: PRNGKeyArray) -> State:
        """Deals a starting position.

        Args:
            key: decides which.

        Returns:
            Its state: any pytree of arrays.
        """

    def legal_actions(self, state: Any) -> Bool[Array, " A"]:
        """Says which actions may be played. The game is over when none may.

        Args:
            state: one position.

        Returns:
            [A] true for each legal action.
        """

    def step(self, state: Any, action: Int[Array, ""]) -> tuple[State, Float[Array, ""]]:
        """Plays a move.

        Args:
            state: one position.
            action: a legal action, as a scalar.

        Returns:
            The next state, with the same shapes and types, and the reward as a scalar.
        """


@dataclasses.dataclass(frozen=True)
class OptionalMembers:
    """What a game may have besides the `Environment` protocol, as methods or as fields.

    Attributes:
        observe: what a network sees: an array, or any pytree of them. Networks and training need
            it.
        player: whose turn it is, 0 or 1. It marks a two-player zero-sum game, whose rewards go to
            the player who moved.
        num_players: 2, beside `player`. Without it, a few games are first played to see that there
            is no third.
        reseed: the same position with new randomness. It marks a stochastic game, which keeps its
            key in its state. If the player may know what a game draws, set it to None.
        state_id: equal for positions that may share a node, as transpositions or as outcomes of
            chance. Without it, whole positions are compared, apart from their keys.
        canonical_actions: for each action, the legal action that has the same effect, or
            `num_actions` if none has. A legal action's prior is then the sum over the actions that
            name it.
        max_legal_actions: the most actions that are ever legal at once. It makes trees smaller.
        is_over: whether no action is legal, if that is quicker to tell than `legal_actions`.
        is_goal: whether a position is what the problem asks for. A game ends there, any other end
            is a failure, and each success ranks above each failure.
        is_infeasible: whether a position can lead to no solution. A game ends there, as a failure.
        leftover: how far a finished game is from a perfect end. Failures are ranked by it.
            Training can charge for it, where a bonus for that end is too rare to learn from.
        rollout: `(states, key, *, policy, first_actions, max_steps)` plays batched playouts that
            are faster or better than stepping at random, in a one-player game. It returns `actions`
            [B T], `rewards` [B T], `lengths` [B] and the last states.
        rollout_policies: the names that `policy` may be. They include "uniform".
        sample_actions: `(states, key, *, policy, count)` draws a few legal actions of each
            position, and then −1 where it has no more, if that is quicker or better than drawing
            among `legal_actions`. `LookAhead` takes its candidates so.
        part_ids: a hash of each of some parts of a position, such as a board's regions. Beam search
            then prefers positions that have parts which no better one has.
        edit_games: `(states, actions, key, *, count)` plays `count` whole games that differ a
            little from each given one, [B T] and then −1. It returns their `actions` [M T],
            `rewards` [M T] and `lengths` [M], with those of a state in a row. Annealing takes these
            in place of its own edits. With a budget of seconds, "beam" then ends by annealing.
        annealing_temperature: a loss of score that annealing should at first often accept.
        move_codes: a whole number for each action. NRPA learns one weight for all moves of equal
            code, so a code should tell what makes a move good wherever it comes.
        embed: makes a position of this game from one of a copy with a smaller `width` and `height`
            (or `size`), or fewer `colors`. Training's curriculum needs it.
        observation: as a field of a dataclass, it chooses among several kinds of `observe`. A model
            or a preset then sets it to the kind that its network reads.
        preferred_observation: the kind of `observation` that the default training reads.
        random_symmetry: `(state, key)` gives a position that is worth the same, such as a mirror
            image, and for each of its actions [A] the equivalent action of `state`. Training can
            learn from such images, and a model's default with seconds searches on them.
        auxiliary_targets: further numbers, near 1 in size, that a network learns to foresee beside
            the score. They are those of a finished game: [A F] for each action, or [F] in all.
        earlier_targets: `(state, action, later)` gives the auxiliary targets of `state` from those
            of the position after `action`. Without it, all positions of a game have the same.
        exploration: PUCT's C for this game's plain search, which `solve` and `named_algorithm` use.
        shipped_model: the name or path of the model that a method plays when it is given none.
        end_score: the score of a game that is over before its first move; otherwise 0.
        describe_action: a move as result files and pictures give it: any JSON value.
        draw: `(axes, state, *, action=None, values=None)` draws a position on Matplotlib axes,
            marking one `action` or showing `values` [A]. It may return the values' colour scale.
        last_discount: the discount of the move that led to a position, if moves have their own, as
            those of a learned model do.
        seen_through: for a game that wraps another. It takes a function that sets the inner game to
            a model's observation, and gives an object whose `observe` takes the wrapper's states.
    """

    observe: Callable[[State], Any] | None = None
    player: Callable[[State], Int[Array, ""]] | None = None
    num_players: int | None = None
    reseed: Callable[[State, PRNGKeyArray], State] | None = None
    state_id: Callable[[State], Int[Array, "..."]] | None = None
    canonical_actions: Callable[[State], Int[Array, " A"]] | None = None
    max_legal_actions: int | None = None
    is_over: Callable[[State], Bool[Array, ""]] | None = None
    leftover: Callable[[State], Float[Array, ""]] | None = None
    rollout: Callable[..., tuple[Array, Array, Array, States]] | None = None
    rollout_policies: tuple[str, ...] = ("uniform",)
    sample_actions: Callable[..., Int[Array, "B count"]] | None = None
    part_ids: Callable[[State], Int[Array, " K"]] | None = None
    move_codes: Callable[[State], Int[Array, " A"]] | None = None
    embed: Callable[[Any, State], State] | None = None
    observation: str | None = None
    preferred_observation: str | None = None
    random_symmetry: Callable[[State, PRNGKeyArray], tuple[State, Int[Array, " A"]]] | None = None
    auxiliary_targets: Callable[[State], Float[Array, "..."]] | None = None
    earlier_targets: Callable[[State, Int[Array, ""], Array], Float[Array, "..."]] | None = None
    exploration: float | None = None
    shipped_model: Callable[[str], str | None] | None = None
    end_score: Callable[[State], Float[Array, ""]] | None = None
    describe_action: Callable[[int], Any] = int
    draw: Callable[..., Any] | None = None
    is_goal: Callable[[State], Bool[Array, ""]] | None = None
    is_infeasible: Callable[[State], Bool[Array, ""]] | None = None
    edit_games: Callable[..., tuple[Array, Array, Array]] | None = None
    annealing_temperature: float | None = None
    last_discount: Callable[[State], Float[Array, ""]] | None = None
    seen_through: Callable[[Any], Any] | None = None


def optional(env: Environment) -> OptionalMembers:
    """The optional members of a game, with the defaults for those that it lacks."""
    fields = dataclasses.fields(OptionalMembers)
    members: dict[str, Any] = {x.name: getattr(env, x.name, x.default) for x in fields}
    return OptionalMembers(**members)


def member(env: Environment, name: str, needed_by: str) -> Any:
    """An optional member of a game, which `needed_by` cannot do without."""
    found = getattr(optional(env), name)
    if found is None:
        raise TypeError(f"{type(env).__name__} has no `{name}`, which {needed_by} needs")
    return found


def has_two_players(env: Environment) -> bool:
    return optional(env).player is not None


def is_stochastic(env: Environment) -> bool:
    return optional(env).reseed is not None


def has_goals(env: Environment) -> bool:
    """Whether a game can end in a failure."""
    return optional(env).is_goal is not None or optional(env).is_infeasible is not None


def has_solutions(env: Environment) -> bool:
    """Whether a list of moves has one score, so that the best list is worth remembering."""
    return not has_two_players(env) and not is_stochastic(env)


def require_solutions(env: Environment, search: str) -> None:
    if not has_solutions(env):
        raise ValueError(f"{search} needs a game for one player, without chance")


def max_legal_actions(env: Environment) -> int:
    return optional(env).max_legal_actions or env.num_actions


class EnvironmentProblem(ValueError):
    """A game does not meet the `Environment` protocol."""


@contextlib.contextmanager
def naming(env: Environment) -> Iterator[None]:
    try:
        yield
    except EnvironmentProblem as problem:
        raise EnvironmentProblem(f"{type(env).__name__}: {problem}") from problem.__cause__


def require(condition: Any, problem: str) -> None:
    if not condition:
        raise EnvironmentProblem(problem)


def describe(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", tree)


def require_array(name: str, got: Any, kind: Any, shape: tuple[int, ...] | None) -> None:
    fits = hasattr(got, "dtype") and jnp.issubdtype(got.dtype, kind) and shape in (None, got.shape)
    wanted = kind.__name__ + ("" if shape is None else str(list(shape)))
    require(fits, f"{name} must be one array, {wanted}, not {describe(got)}")
