"""SameGame. Import its public names from `envs`."""
