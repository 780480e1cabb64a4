"""Trained models: what they are, their files, and the ones that come with the package."""
