"""The built-in networks, as options. Each builds its module once the game's shapes are known."""

from typing import Any, ClassVar, NamedTuple

import mcts_jax as mj
from mcts_jax.recipes.options import Options, option


class Interface(NamedTuple):
    """What a network must read and give."""

    observation_shape: tuple[int, ...]
    num_actions: int
    needs_value: bool
    observation: Any  # the shapes and types of one
    auxiliary_shape: tuple[int, ...] | None


class Architecture(Options):
    name: ClassVar[str]
    has_policy: ClassVar[bool] = True
    _reads_any_observation: ClassVar[bool] = False

    value_scale: float = option(
        default=0.0, meaning="factor on the value head: the size of a large value; 0 learns it"
    )
    bfloat16: bool = option(
        default=False, meaning="compute in bfloat16, while the weights stay in 32 bits"
    )

    def _build(self, interface: Interface, rngs: Any) -> Any:
        raise NotImplementedError

    def _resized(self, width: int, depth: int) -> "Architecture":
        """The architecture of a method's second network."""
        shared: dict[str, Any] = {"value_scale": self.value_scale, "bfloat16": self.bfloat16}
        return Residual(channels=width, blocks=depth, **shared)

    def _keywords(self, rngs: Any) -> dict[str, Any]:
        keywords = vars(self) | {"rngs": rngs, "value_scale": self.value_scale or 1.0}
        return keywords | {"dtype": "bfloat16" if keywords.pop("bfloat16") else "float32"}


_WIDTH = "filters per convolution, or units per dense layer"
_DEPTH = "residual blocks, or dense layers"


class Automatic(Architecture):
    """`networks.AutomaticNetwork`, whose form follows from the observation."""

    name: ClassVar = "automatic"
    _reads_any_observation: ClassVar = True

    channels: int = option(default=32, meaning=_WIDTH, low=1)
    blocks: int = option(default=2, meaning=_DEPTH)
    bounded_value: bool = option(
        default=False, meaning="keep values within twice value_scale, as suits wins and losses"
    )

    def _build(self, interface: Interface, rngs: Any) -> Any:
        keywords: Any = self._keywords(rngs) | {"auxiliary_shape": interface.auxiliary_shape}
        return mj.networks.AutomaticNetwork(
            interface.observation, interface.num_actions, **keywords
        )

    def _resized(self, width: int, depth: int) -> Architecture:
        return self.replace(channels=width, blocks=depth)


class Residual(Architecture):
    """`networks.ResidualNetwork`, on planes. It plays any size of board whose actions are cells."""

    name: ClassVar = "residual"

    channels: int = option(default=32, meaning=_WIDTH, low=1)
    blocks: int = option(default=2, meaning=_DEPTH)

    def _build(self, interface: Interface, rngs: Any) -> Any:
        return mj.networks.ResidualNetwork(*interface[:2], **self._keywords(rngs))


class Thesis(Architecture):
    """The networks of Seify (2020), on planes of one size. Policy-MCTS's has no value head."""

    name: ClassVar = "thesis"

    def _build(self, interface: Interface, rngs: Any) -> Any:
        keywords = self._keywords(rngs)
        if interface.needs_value:
            return mj.networks.ThesisPolicyValueNetwork(*interface[:2], **keywords)
        return mj.networks.ThesisPolicyNetwork(*interface[:2], dtype=keywords["dtype"], rngs=rngs)


class _DenseLayers(Architecture):
    units: int = option(default=32, meaning=_WIDTH, low=1, flat="channels")
    layers: int = option(default=2, meaning=_DEPTH, flat="blocks")

    def _resized(self, width: int, depth: int) -> Architecture:
        return self.replace(units=width, layers=depth)


class Dense(_DenseLayers):
    """`networks.DenseNetwork`, on any observation."""

    name: ClassVar = "dense"

    def _build(self, interface: Interface, rngs: Any) -> Any:
        return mj.networks.DenseNetwork(*interface[:2], **self._keywords(rngs))


class ValueOnly(_DenseLayers):
    """`networks.ValueOnlyNetwork`, on any observation. It has no policy."""

    name: ClassVar = "value"
    has_policy: ClassVar = False

    def _build(self, interface: Interface, rngs: Any) -> Any:
        return mj.networks.ValueOnlyNetwork(interface.observation_shape, **self._keywords(rngs))


class Moves(_DenseLayers):
    """`networks.MoveNetwork`, on an observation that has a row for each move."""

    name: ClassVar = "moves"

    def _build(self, interface: Interface, rngs: Any) -> Any:
        return mj.networks.MoveNetwork(*interface[:2], **self._keywords(rngs))


ARCHITECTURES = {each.name: each for each in (Automatic, Residual, Thesis, Dense, ValueOnly, Moves)}
