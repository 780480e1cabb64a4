"""The commands. They import JAX only once their flags are read, so that `--help` is quick."""
