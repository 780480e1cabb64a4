"""Games as pure JAX functions.

`envs` is the short name of `mcts_jax.envs`, which also works beside an `envs` package of your own.
The public names are listed in __init__.pyi.
"""

from mcts_jax._base.aliasing import alias_package

alias_package(__name__, "mcts_jax.envs")
