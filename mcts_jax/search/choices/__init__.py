"""The choices that make the one loop into a particular algorithm."""
