"""Ordered transfer: one march for every response.

It is DOP853 on a `Band`, the one interface to the gas. The band is chosen for the tolerance, and refined until a
coarser one agrees. Where light is nearly fully polarized, a faint mode can hide an error, so the solution is repeated
more tightly until two agree.
"""
