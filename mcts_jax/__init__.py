"""Monte-Carlo tree search that compiles whole, with its games and networks, into one JAX program.

The names here, in `mcts_jax.algorithms`, and in the `__init__` of `networks`, `training`,
`adapters` and `plotting` are public. Everything else may change.
"""

import lazy_loader

# The names are listed in __init__.pyi and imported on first use, so the commands start quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
