"""The paper's Figure 2: errors against the number of entries, in 1D.

The coefficient is uniform in [0.5, 10] on cells of width 2^-8, h = 2^-14, and L = 1..10. Each
operator averages 2^L scrambled Sobol samples. The reference averages 1/h plain solves.
Two more comparisons are with plain solves for the operator's own samples: for the paper's source,
and for a small spot.

    mpirun -n 2 python demos/paper_1d.py
"""

from _paper import paper_experiment, paper_options

if __name__ == "__main__":
    options = paper_options(__doc__)
    if options.quick:
        paper_experiment(options, dim=1, refinements=9, epsilon=2**-8, finest=6)
    else:
        paper_experiment(options, dim=1, refinements=14, epsilon=2**-8, finest=10)
