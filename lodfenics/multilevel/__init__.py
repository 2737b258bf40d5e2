"""The operator as a telescoping sum over meshes, coarse models and crosses.

A *stage* is a mesh or a model of the `ladder` with a cross. `trials` chooses the last stage's cross
and means, and `design` the chain of stages that leads there, from the `screening`. Each `term` is
the difference of two stages for the same samples. The `telescope` adds the terms and measures their
errors, from which `allocation` deals out the next samples. A run of the user's own samples has one
term. No decision looks at the clock: all go by `costs`.
"""
