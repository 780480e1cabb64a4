"""All of mctx's names, with our policies: `from mcts_jax import mctx` replaces `import mctx`."""

from typing import Any

import mctx as _mctx

from mcts_jax.adapters.mctx_policies import gumbel_muzero_policy as gumbel_muzero_policy
from mcts_jax.adapters.mctx_policies import muzero_policy as muzero_policy
from mcts_jax.adapters.mctx_policies import stochastic_muzero_policy as stochastic_muzero_policy

__all__ = _mctx.__all__


def __getattr__(name: str) -> Any:
    if name.startswith("__") and name != "__version__":  # such as a package's __path__
        raise AttributeError(name)
    return getattr(_mctx, name)


def __dir__() -> list[str]:
    return list(__all__)
