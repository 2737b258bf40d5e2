import numpy as np

from lodfenics.fields.base import Sites, Stream


def make_sites(x, upper, *, lower=(0, 0, 0), spacing=1 / 32, gdim=None):
    """Sites at the points x in a box, with the zones "left" (1), "right" (2) and "all" (3)."""
    x = np.vstack([x, np.zeros((3 - len(x), np.shape(x)[1]))])
    lower, upper = (np.pad(np.array(end, float), (0, 3 - len(end))) for end in (lower, upper))
    dim = np.count_nonzero(upper > lower)
    gdim = gdim or dim
    left = x[0] < (lower[0] + upper[0]) / 2
    masks = {1: left, 2: ~left, 3: left | ~left}

    def evaluate(realisation):
        values = np.asarray(realisation(x) if callable(realisation) else realisation, float)
        return np.broadcast_to(values, left.shape + (gdim, gdim) * (values.ndim > 1))

    zones = {"left": 1, "right": 2, "all": 3, 1: 1, 2: 2, 3: 3}
    return Sites(x, lower, upper, spacing, dim, gdim, zones, masks.__getitem__, evaluate)


def midpoints(*shape):
    """The midpoints of a grid on the unit box, shape (d, n), with x fastest."""
    return (np.indices(shape[::-1]).reshape(len(shape), -1)[::-1] + 0.5) / np.c_[list(shape)]


def draw(field, sites, samples, seed=0):
    sample = field.bind(sites, Stream(seed))
    return np.array([sample(index) for index in range(samples)])
