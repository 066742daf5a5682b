"""The paper's MLE (6.3.3) in vectorized NumPy: the peer of ours in tests and in the benchmark."""

import numpy as np

SPACINGS_NM = (5.0, 1.0, 0.1, 0.01)
ROWS_AT_ONCE = 64  # about the fastest: the temporaries stay in the cache


def any_beam(model):
    """ln p from a model, which like `localize` works for every beam and pattern."""

    def log_probabilities(x_nm, y_nm, sbr):
        probabilities = model.probabilities(np.stack([x_nm, y_nm], axis=-1), sbr)
        return np.moveaxis(np.log(probabilities + 1e-300), -1, 0)

    return log_probabilities


def ideal_doughnut(diameter_nm, fwhm_nm):
    """ln p written out from S16, S23 and S29, with no code of the package."""
    angles = 2 * np.pi / 3 * np.arange(4).reshape(4, 1, 1)
    radii_nm = np.array([0, 1, 1, 1]).reshape(4, 1, 1) * diameter_nm / 2

    def log_probabilities(x_nm, y_nm, sbr):
        r2 = (x_nm - radii_nm * np.cos(angles)) ** 2 + (y_nm - radii_nm * np.sin(angles)) ** 2
        intensity = r2 * np.exp(-4 * np.log(2) / fwhm_nm**2 * r2)
        background = 1 / (sbr + 1)
        signal = (1 - background) / intensity.sum(axis=0) * intensity
        return np.log(signal + (background / 4 + 1e-300))

    return log_probabilities


def square_grid(half_width_nm, spacing_nm):
    steps = round(half_width_nm / spacing_nm)
    axis = spacing_nm * np.arange(-steps, steps + 1)
    return [values.ravel() for values in np.meshgrid(axis, axis)]


def four_grid_search(counts, log_probabilities, sbr, radius_nm=120.0):
    """Each grid spans one spacing of the one before to either side, and stays in the disc."""
    x0, y0 = square_grid(radius_nm, SPACINGS_NM[0])
    inside = np.hypot(x0, y0) <= radius_nm
    x0, y0 = x0[inside], y0[inside]
    finer = [square_grid(*SPACINGS_NM[i : i + 2]) for i in range(3)]
    one_sbr = np.ndim(sbr) == 0
    if one_sbr:
        table = log_probabilities(x0[None], y0[None], sbr)[:, 0]

    positions = np.empty((len(counts), 2))
    for start in range(0, len(counts), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        n, ratio = np.asarray(counts[rows], dtype=float), sbr if one_sbr else sbr[rows, None]
        if one_sbr:
            score = n @ table
        else:
            score = np.einsum("nk,kng->ng", n, log_probabilities(x0[None], y0[None], ratio))
        best = score.argmax(axis=1)
        x, y = x0[best], y0[best]
        for dx, dy in finer:
            xs, ys = x[:, None] + dx, y[:, None] + dy
            score = np.einsum("nk,kng->ng", n, log_probabilities(xs, ys, ratio))
            score[xs**2 + ys**2 > radius_nm**2] = -np.inf
            best = score.argmax(axis=1)
            x, y = x + dx[best], y + dy[best]
        positions[rows] = np.column_stack([x, y])
    return positions


def draw_counts(rng, model, *, rows, within_nm, photons, sbr):
    """Counts of emitters spread evenly over a disc."""
    radii_nm, angles = within_nm * np.sqrt(rng.random(rows)), 2 * np.pi * rng.random(rows)
    positions_nm = np.column_stack([radii_nm * np.cos(angles), radii_nm * np.sin(angles)])
    return rng.multinomial(photons, model.probabilities(positions_nm, sbr))


def shortfall(counts, model, sbr, ours_nm, theirs_nm):
    """By how much our log-likelihood is lower than theirs."""
    ours, theirs = (np.log(model.probabilities(r, sbr) + 1e-300) for r in (ours_nm, theirs_nm))
    return (counts * (theirs - ours)).sum(axis=1)
