"""The paper's Figure 3: errors against the number of entries, in 2D.

The coefficient is uniform in [0.5, 10] on cells of width 2^-5, h = 2^-9, and L = 1..6. Each
operator averages 2^L scrambled Sobol samples. The reference averages 1/h plain solves.
Two more comparisons are with plain solves for the operator's own samples: for the paper's source,
and for a small spot.

    mpirun -n 2 python demos/paper_2d.py
"""

from _paper import paper_experiment, paper_options

if __name__ == "__main__":
    options = paper_options(__doc__)
    if options.quick:
        paper_experiment(options, dim=2, refinements=6, epsilon=2**-5, finest=4)
    else:
        paper_experiment(options, dim=2, refinements=9, epsilon=2**-5, finest=6)
