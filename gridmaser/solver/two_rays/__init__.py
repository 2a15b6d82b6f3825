"""The iteration of two opposed rays, for either transfer.

It is a fixed point of the march, with Anderson's acceleration. Mirrored rays have one unknown, the state at the middle
of the cloud; if that settles slowly, a few marches measure its banded Jacobian. Other seeds need a whole ray, and a
Newton step for the slowest mode, which is the place of the unsaturated core.

A finer band starts from the coarser one's light. A guess holds a solution's departure from a closed-form unpolarized
model, and that is extrapolated between depths.
"""
