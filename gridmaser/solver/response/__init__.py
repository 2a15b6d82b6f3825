"""How the gas answers the light.

Any line is a linear system at each velocity. Its coefficients are tables built once a cloud, so a new J compiles
nothing. Sixteen velocities are eliminated at once, as vector lanes: the density matrix within its envelope, and
populations as a symmetric band. The light adds a symmetric part and its dispersion an antisymmetric one, so only half
of the matrix is assembled.

Two things make a large J fast. Each component has `tiers`: its system up to tensor rank 2, 3, … 6, and then the whole
one. And the light is read at a few Chebyshev `nodes` across the Zeeman pattern. A tier or nodes that would save little
are left out. If two bands then disagree badly, the cloud is solved again with the whole system.
"""
