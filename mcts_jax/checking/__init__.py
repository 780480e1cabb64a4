"""Tests and times the library on the user's own device."""
