"""Static condensation along the hierarchy's binary tree, and the way back down.

A node of the tree is a range of fine cells. Eliminating its interior dofs leaves its *update*,

    [ S    g ]
    [ g^T  -s ],

over its boundary dofs and one extra unknown for a constant source q. With boundary values u, the
last row times (u, -q) is the solution's integral over the node. Boundary data adds further
*extras*, which `extras` names.

*Subdomains* are subtrees on one rank, which compiled kernels handle whole. The dofs that they
share are the *skeleton*, and the nodes above them are the *top*.

Once for a mesh, `skeleton` cuts it into subdomains and `subtrees` analyses each. For every sample,
`subdomains` runs the `passes` over its `forest`, from the `leaves` or by `scaling`, and `dense_top`
or `sparse_top` does the rest. All dense elimination is in `fronts`.

With the panels kept, `sweeps` runs the `substitution` for any loads: in `direct` on the whole mesh,
and in `constraints` with the integrals over a level's cells given.
`blas`, `tiles` and `views` give the kernels what numba lacks.
"""
