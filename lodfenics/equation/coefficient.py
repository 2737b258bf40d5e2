"""What the equation accepts as its coefficient."""

import numpy as np

from lodfenics.hierarchy.grid import Grid


def check(grid: Grid, values: np.ndarray, index: int) -> None:
    """Refuse sample `index` unless it is positive, or symmetric positive definite. Local."""

    def require(good: np.ndarray, fault: str, remedy: str) -> None:
        if not good.all():
            cell = good.argmin()
            raise ValueError(
                f"The coefficient of sample {index} is not {fault} at x = {grid.where(cell)}: it "
                f"is {values[cell].tolist()} there. {remedy}"
            )

    axes = tuple(range(1, values.ndim))
    require(
        np.isfinite(values).all(axis=axes), "finite", "Give a finite, positive value everywhere."
    )
    if values.ndim == 1:
        require(values > 0, "positive", "Give a positive value everywhere, however small.")
        return
    remedy = "Give a symmetric positive definite matrix everywhere."
    diagonal = np.diagonal(values, axis1=1, axis2=2)
    require((diagonal > 0).all(axis=1), "positive definite", remedy)
    scaled = values / np.sqrt(diagonal)[:, :, None] / np.sqrt(diagonal)[:, None, :]
    require(
        (np.abs(scaled - scaled.transpose(0, 2, 1)) <= 1e-12).all(axis=axes), "symmetric", remedy
    )
    for size in range(2, values.shape[1] + 1):
        require(np.linalg.det(scaled[:, :size, :size]) > 1e-15, "positive definite", remedy)
