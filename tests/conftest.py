import os
from pathlib import Path

import jax
import pytest

# Most test time is compilation, and the programs run on small inputs.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def data_folder():
    if "MCTS_JAX_DATA" not in os.environ:
        pytest.skip("MCTS_JAX_DATA is unset: it names the folder of the standard positions")
    return Path(os.environ["MCTS_JAX_DATA"])


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"):
        yield
