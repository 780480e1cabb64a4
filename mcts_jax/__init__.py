"""Monte-Carlo tree search that compiles whole, with its games and networks, into one JAX program.

The names here are public, and so are those of `algorithms`, `envs`, `networks`, `solvers`,
`training`, `adapters`, `plotting` and `mctx`. Everything else may change.
"""

import lazy_loader

__version__ = "0.2.0"

# The names are listed in __init__.pyi and imported on first use, so the commands start quickly.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)

# `import *` must not hide a module of the user's that has one of these names.
_PACKAGES = ("adapters", "envs", "mctx", "networks", "plotting", "solvers", "training")
__all__ = [name for name in _names if name not in _PACKAGES]
