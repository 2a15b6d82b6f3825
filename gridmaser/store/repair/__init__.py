"""Verifying a store, and mending what can be mended.

A verification checks the metadata, the coordinates and the records. It reads every point marked done, checks its
checksums and that it is finite, and counts the pending ones. A file that cannot be read just now is tried again, and
then reported by name; it does not count as corrupt.

A store of release 0.1 has no second copy of its job until its next repair, or a run that solves something.
"""
