"""`solve`: the choice of method, the budgets of time and memory, batches and devices."""
