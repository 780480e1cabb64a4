"""Bridges to other libraries. Each is its own module, so that none needs the others installed."""
