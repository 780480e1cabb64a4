"""Moves outside any tree: calling networks, trying successors, and playing games out."""
