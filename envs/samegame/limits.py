"""Which SameGames and positions there are."""

from typing import Final, Literal

import numpy as np
from jaxtyping import Bool, Int

MAX_SIDE = 32  # a column is one word
MAX_COLORS = 15  # four bit planes, with a code for the empty cell

Penalty = Literal["colors", "blocks", "none"]
Observation = Literal["symmetric", "one-hot", "outlook", "moves", "planes", "fates"]

COLORS = 5  # by default
PENALTY: Final = "colors"


def floating_blocks(filled: Bool[np.ndarray, "H W"]) -> list[tuple[int, int]]:
    """The row, from the top, and the column of each block that has an empty cell below it."""
    return list(zip(*(filled[:-1] & ~filled[1:]).nonzero(), strict=True))


def open_columns(filled: Bool[np.ndarray, "H W"]) -> Int[np.ndarray, " N"]:
    """The empty columns that have a block just to their right."""
    return (~filled[-1, :-1] & filled[-1, 1:]).nonzero()[0]
