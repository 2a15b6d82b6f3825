"""One cloud in, one solution out.

Kernels work in the field's frame, where γ_u = 0. With u and v reversed, ray 2 obeys ray 1's equation. A symmetric line
is computed on half its band.

In a changing cloud the frame turns with the field. That adds to γ_qu as Faraday rotation does, but with the other sign
for ray 2. A velocity change moves the pump at every stage of a step, and the band then does not fold.

Kernels have no libm call in a loop over bins, branch there only for a whole block of lanes, and allocate only on
entry. After a change, look for `vector.body` in `inspect_llvm()`.

`newton_krylov/` and `reference/` state the equations a second time on purpose, since they check the march. Keep their
algebra apart from `physics/`.
"""
