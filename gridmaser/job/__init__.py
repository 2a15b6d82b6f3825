"""Reading and validating a job; its axes and skips.

`Job.stated` is what its author gave, and every change starts from that. Programs expect every key in `to_dict()`, so
it marks the rest with subclasses of `float`, `str` and so on (`unstated.py`).
"""
