"""The compiled engine. docs/compiled-engine.md follows one model through it.

A model's equations, the samplers, the particle loop and the ODE solver are written as LLVM vector code, so that
nothing depends on an auto-vectoriser. Plain loops over arrays, such as the grid filter's, are Python compiled by
Numba. Both end as object code in popfit's own cache, so a later run loads them without importing Numba.
"""
