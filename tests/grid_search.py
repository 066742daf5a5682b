"""The paper's MLE (6.3.3) in vectorized NumPy: the peer of ours in tests and in the benchmark.

It is written from S16, S23 and S29 and shares no code with the package.
"""

import numpy as np

SPACINGS_NM = (5.0, 1.0, 0.1, 0.01)
ROWS_AT_ONCE = 16  # about the fastest: the temporaries stay in the cache


def log_probabilities(x_nm, y_nm, diameter_nm, fwhm_nm, sbr):
    """ln p, with the four exposures on a new first axis."""
    angles = 2 * np.pi / 3 * np.arange(4).reshape(4, 1, 1)
    radii_nm = np.array([0, 1, 1, 1]).reshape(4, 1, 1) * diameter_nm / 2
    r2 = (x_nm - radii_nm * np.cos(angles)) ** 2 + (y_nm - radii_nm * np.sin(angles)) ** 2
    intensity = r2 * np.exp(-4 * np.log(2) / fwhm_nm**2 * r2)
    background = 1 / (sbr + 1)
    return np.log((1 - background) / intensity.sum(axis=0) * intensity + (background / 4 + 1e-300))


def square_grid(half_width_nm, spacing_nm):
    steps = round(half_width_nm / spacing_nm)
    axis = spacing_nm * np.arange(-steps, steps + 1)
    return (values.ravel() for values in np.meshgrid(axis, axis))


def four_grid_search(counts, *, diameter_nm, fwhm_nm, sbr, radius_nm=120.0):
    """Each grid spans one spacing of the one before to either side, and stays in the disc."""
    x0, y0 = square_grid(radius_nm, SPACINGS_NM[0])
    inside = np.hypot(x0, y0) <= radius_nm
    x0, y0 = x0[inside], y0[inside]
    finer = [tuple(square_grid(*SPACINGS_NM[i : i + 2])) for i in range(3)]
    one_sbr = np.ndim(sbr) == 0
    if one_sbr:
        table = log_probabilities(x0, y0, diameter_nm, fwhm_nm, sbr)[:, 0]

    positions = np.empty((len(counts), 2))
    for start in range(0, len(counts), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        n = np.asarray(counts[rows], dtype=float)
        beam = (diameter_nm, fwhm_nm, sbr if one_sbr else sbr[rows, None])
        if one_sbr:
            best = (n @ table).argmax(axis=1)
        else:
            best = np.einsum("nk,kng->ng", n, log_probabilities(x0, y0, *beam)).argmax(axis=1)
        x, y = x0[best], y0[best]
        for dx, dy in finer:
            xs, ys = x[:, None] + dx, y[:, None] + dy
            score = np.einsum("nk,kng->ng", n, log_probabilities(xs, ys, *beam))
            score[xs**2 + ys**2 > radius_nm**2] = -np.inf
            best = score.argmax(axis=1)
            x, y = x + dx[best], y + dy[best]
        positions[rows] = np.column_stack([x, y])
    return positions
