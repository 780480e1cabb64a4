"""NoGo: Go in which nothing may be captured, and whoever cannot move loses."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Int16, PRNGKeyArray

from ._stones import random_image

_MAX_SIZE = 181  # chain labels are int16


class NoGoState(NamedTuple):
    chains: Int16[Array, "size size"]
    """0 on an empty point. Stones of one chain share a label: 1 + the index of its first point,
    positive for the player to move and negative for the other."""
    in_atari: Bool[Array, "size size"]
    """The stones whose chain has only one liberty."""
    legal: Bool[Array, "size size"]
    player: Int[Array, ""]


@dataclass(frozen=True)
class NoGo:
    """NoGo on a square board.

    Observation: four planes, for the mover's stones, the opponent's stones, the legal moves, and
        the stones with one liberty.
    Action: `row * size + column` places a stone. It may neither capture nor be suicide, and there
        is no pass.
    Reward: 1 for the move that leaves the opponent without one, else 0.
    End: when the player to move has no legal move. There are no draws.

    Attributes:
        size: points along a side.
    """

    size: int = 9

    def __post_init__(self) -> None:
        if not 2 <= self.size <= _MAX_SIZE:
            raise ValueError(f"size must be from 2 to {_MAX_SIZE}, not {self.size}")

    @property
    def num_actions(self) -> int:
        return self.size**2

    @property
    def max_steps(self) -> int:
        return self.size**2 - 1  # every chain keeps a liberty

    def init(self, key: PRNGKeyArray) -> NoGoState:
        shape = (self.size, self.size)
        return NoGoState(
            chains=jnp.zeros(shape, jnp.int16),
            in_atari=jnp.zeros(shape, jnp.bool_),
            legal=jnp.ones(shape, jnp.bool_),
            player=jnp.zeros((), jnp.int32),
        )

    def legal_actions(self, state: NoGoState) -> Bool[Array, " A"]:
        return state.legal.ravel()

    def step(self, state: NoGoState, action: Int[Array, ""]) -> tuple[NoGoState, Float[Array, ""]]:
        action = jnp.asarray(action, jnp.int32)
        neighbours = _neighbour_labels(state.chains, action)
        chains, label = _place_stone(state.chains, action, neighbours)
        # No stone ever leaves, so only the new chain and those beside the stone change liberties.
        changed = jnp.append(jnp.where(neighbours < 0, neighbours, label), label)
        in_atari = _recount_liberties(chains, state.in_atari, changed)
        legal = _legal_points(-chains, in_atari)
        next_state = NoGoState(-chains, in_atari, legal, 1 - state.player)
        return next_state, (~legal.any()).astype(jnp.float32)

    @property
    def num_players(self) -> int:
        return 2

    def player(self, state: NoGoState) -> Int[Array, ""]:
        return state.player

    def random_symmetry(
        self, state: NoGoState, key: PRNGKeyArray
    ) -> tuple[NoGoState, Int[Array, " A"]]:
        source = random_image(self.size, key)
        chains, in_atari, legal = (points.ravel()[source] for points in state[:3])
        # A chain's label names one of its points, which has moved too.
        moved = (jnp.argsort(source.ravel())[jnp.abs(chains) - 1] + 1).astype(chains.dtype)
        return NoGoState(jnp.sign(chains) * moved, in_atari, legal, state.player), source.ravel()

    def observe(self, state: NoGoState) -> Float[Array, "size size 4"]:
        planes = [state.chains > 0, state.chains < 0, state.legal, state.in_atari]
        return jnp.stack(planes, axis=-1).astype(jnp.float32)

    def draw(self, axes: Any, state: NoGoState, **marks: Any) -> Any:
        from ._stones import draw_stones  # Matplotlib is slow to import

        return draw_stones(axes, state.chains, state.player, self.legal_actions(state), **marks)


def _neighbour_labels(
    chains: Int16[Array, "size size"], point: Int[Array, ""]
) -> Int16[Array, " 4"]:
    """The labels beside a point, with 0 beyond the edge."""
    row, column = jnp.divmod(point, len(chains))
    rows = jnp.stack([row - 1, row + 1, row, row])
    columns = jnp.stack([column, column, column - 1, column + 1])
    return chains.at[rows, columns].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def _place_stone(
    chains: Int16[Array, "size size"], point: Int[Array, ""], neighbours: Int16[Array, " 4"]
) -> tuple[Int16[Array, "size size"], Int16[Array, ""]]:
    """The chains with a stone of the mover's added, and the label of the chain that it is in."""
    own_label = (point + 1).astype(jnp.int16)
    friends = jnp.where(neighbours > 0, neighbours, own_label)
    # Keeping the least label makes states equal whatever the order in which stones were played.
    label = jnp.minimum(friends.min(), own_label)
    joined = jnp.arange(chains.size, dtype=jnp.int32).reshape(chains.shape) == point
    for friend in friends:
        joined |= chains == friend
    return jnp.where(joined, label, chains), label


def _recount_liberties(
    chains: Int16[Array, "size size"], in_atari: Bool[Array, "size size"], labels: Int[Array, " n"]
) -> Bool[Array, "size size"]:
    """`in_atari`, brought up to date for the chains with these labels."""
    for label in labels:
        stones = chains == label
        liberties = jnp.sum(_beside(stones) & (chains == 0), dtype=jnp.int16)
        in_atari = jnp.where(stones, liberties == 1, in_atari)
    return in_atari


def _legal_points(
    chains: Int16[Array, "size size"], in_atari: Bool[Array, "size size"]
) -> Bool[Array, "size size"]:
    """An empty point beside a chain in atari is that chain's last liberty, which decides both."""
    empty = chains == 0
    captures = _beside((chains < 0) & in_atari)
    breathes = _beside(empty | ((chains > 0) & ~in_atari))
    return empty & breathes & ~captures


def _beside(points: Bool[Array, "size size"]) -> Bool[Array, "size size"]:
    padded = jnp.pad(points, 1)
    return padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:]
