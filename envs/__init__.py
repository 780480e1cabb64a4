"""Games as pure JAX functions, which are installed as `mcts_jax.envs`.

The public names are listed in __init__.pyi. In a checkout, `import envs` gives the same ones.
"""

import pkgutil

import lazy_loader

# A folder `envs` of the user's that has no __init__.py would otherwise be hidden by this one.
__path__ = pkgutil.extend_path(__path__, __name__)[::-1]
__getattr__, __dir__, __all__ = lazy_loader.attach_stub("mcts_jax.envs", __file__)
