"""Finding every separate solution of a least-squares problem, with its posterior.

It descends from many starts, samples each posterior by importance from Gaussians laid along its valleys, and decides
where to solve (`confirming.py`). Its random numbers are seeded, so a row depends on nothing else.
"""
