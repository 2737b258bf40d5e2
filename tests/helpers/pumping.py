import lodfenics as lod

EQUATION = lod.Diffusion(
    dirichlet={"left": 301.0, "right": lambda x: 300 + x[1]},
    flux={"top": lambda x: 1e-4 * x[0]},
    robin={"creek": (2e-4, 303.0)},
    reaction={"west": (1e-4, 299.0)},
)

# Two wells, a piezometer beside one, a vertex, the same again, and a point with a given head.
POINTS = [[0.3, 0.41], [0.77, 0.6], [0.31, 0.42], [0.5, 0.25], [0.5, 0.25], [0.0, 0.3]]

PUMPING = lod.Wells(POINTS[:2], [-3e-4, 1e-4], background=2e-4)
