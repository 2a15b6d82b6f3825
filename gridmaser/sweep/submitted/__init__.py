"""A sweep that lives in a batch queue, where any of its jobs can drive."""
