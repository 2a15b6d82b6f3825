"""The worker jobs of a sweep: their states, and the commands that keep enough of them alive."""
