"""Searches that keep no tree: each iteration plays whole games, and learns from the best."""
