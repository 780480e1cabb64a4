"""Helpers that every layer uses, the games included. They import nothing else of ours."""
