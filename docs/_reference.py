"""Shows the generator of the reference two things that it cannot read from the source."""

from typing import Any

import griffe


class AsAtRunTime(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """The options complete the docstring of their class as it is made."""
        if cls.name == "TrainingConfig" and cls.docstring:
            cls.docstring.value = griffe.dynamic_import(cls.path).__doc__

    def on_alias_instance(self, *, alias: griffe.Alias, **_: Any) -> None:
        """The modules of `mcts_jax.envs` are in the folder `envs`."""
        alias.target_path = alias.target_path.replace("mcts_jax.envs.", "envs.")
