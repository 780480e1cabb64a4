"""`solve`: one driver for the clock, memory, batches and devices."""
