"""Reading and validating a job; its axes and skips."""
