"""A Linen module, as an NNX module that can be trained and saved like any other."""

from typing import Any

from flax import nnx, traverse_util

from mcts_jax._base.frameworks import LinenCall, linen_mode


class LinenNetwork(nnx.Module):
    """`module` is the Linen module, and `variables()` what its `apply` takes."""

    def __init__(self, module: Any, observations: Any, rngs: nnx.Rngs) -> None:
        made = module.init(rngs.params(), observations, **linen_mode(module, training=False))
        self._call = LinenCall(module)
        self.weights = nnx.data(
            {
                path: (nnx.Param if path.startswith("params/") else nnx.BatchStat)(array)
                for path, array in traverse_util.flatten_dict(made, sep="/").items()
            }
        )
        self.dropout = nnx.Rngs(rngs.dropout())
        self.deterministic = False  # `train` and `eval` set it

    @property
    def module(self) -> Any:
        return self._call.module

    def variables(self) -> dict[str, Any]:
        return traverse_util.unflatten_dict({x: y[...] for x, y in self.weights.items()}, sep="/")

    def __call__(self, observations: Any) -> Any:
        if self.deterministic:
            return self._call(self.variables(), observations)
        variables, rngs = self.variables(), {"dropout": self.dropout()}
        running = [name for name in variables if name != "params"]
        output, changed = self.module.apply(
            variables,
            observations,
            rngs=rngs,
            mutable=running,
            **linen_mode(self.module, training=True),
        )
        for path, array in traverse_util.flatten_dict(changed, sep="/").items():
            self.weights[path][...] = array
        return output
