"""Before a run: its tasks, their cost, and whether it can work."""
