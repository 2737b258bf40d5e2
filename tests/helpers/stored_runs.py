import lodfenics as lod
from helpers.oracle import example


def stored_run(samples, **options):
    """The call that made the files in tests/data, with 3 samples."""
    return lod.compress(
        example("plate", 0),
        [lambda x, k=k: 1 + k * x[0] + x[1] for k in range(samples)],
        level=2,
        method="exact",
        truncation=4,
        dirichlet={"hole": lambda x: x[1]},
        flux={"outer": 0.5},
        estimate_errors=True,
        **options,
    )
