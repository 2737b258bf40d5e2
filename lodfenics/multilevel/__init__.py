"""Multilevel sampling: the operator as a telescoping sum over meshes and crosses.

A *stage* is a mesh of the `ladder` with a cross. `trials` chooses the last stage's cross, and
`design` the chain of stages that leads there. Each term is the `difference` of two stages for the
same samples. The `telescope` adds the terms and measures their errors, from which `allocation`
deals out the next samples. No decision looks at the clock: all go by `costs`.
"""
