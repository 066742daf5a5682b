"""The maximum likelihood position by successive grids."""

import numpy as np

from analysis._model import ExposureModel
from analysis._validate import Floats


def maximize_likelihood(
    counts: Floats, model: ExposureModel, share: Floats, radius_nm: float
) -> Floats:
    d = model.pattern.dimensions
    out = np.full((len(counts), d), np.nan)
    for row in np.flatnonzero((counts.sum(axis=1) > 0) & (share > 0)):
        best, span = np.zeros(d), radius_nm
        for points in (49, 11, 11, 11, 11):
            axis = np.linspace(-span, span, points)
            grid = best + np.stack(np.meshgrid(*[axis] * d), -1).reshape(-1, d)
            grid = grid[np.linalg.norm(grid, axis=1) <= radius_nm]
            p = share[row] * model.probabilities(grid) + (1 - share[row]) * model.background_shares
            best, span = grid[np.argmax(np.log(p + 1e-300) @ counts[row])], axis[1] - axis[0]
        out[row] = best
    return out
