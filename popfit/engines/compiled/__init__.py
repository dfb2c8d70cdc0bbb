"""The compiled engine. docs/compiled-engine.md follows one model through it.

A model's equations, the samplers, the filters' loops and the ODE solver are written as LLVM vector code, so that
nothing depends on an auto-vectoriser. They end as object code in popfit's own cache, which a later run loads.
"""
