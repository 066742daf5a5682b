"""From photon counts to positions."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from analysis._lms import TRACKING_BETA, lms_weights_nm, mlms
from analysis._mle import maximize_likelihood
from analysis._model import ExposureModel
from analysis._validate import Floats, require_positive, signal_share

METHODS = ("mle", "lms", "mlms")


def localize(
    counts: ArrayLike,
    model: ExposureModel,
    *,
    sbr: ArrayLike = np.inf,
    method: str = "mle",
    search_diameter_nm: float = 240.0,
    beta: Sequence[float] = TRACKING_BETA,
) -> Floats:
    """Estimate positions from the pattern centre, (..., K) counts -> (..., d) nm."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}")
    counts = np.asarray(counts, dtype=float)
    rows = counts.reshape(-1, model.pattern.exposures)
    require_positive(search_diameter_nm=search_diameter_nm)
    if method == "mle":
        share = np.broadcast_to(signal_share(sbr), counts.shape[:-1]).ravel()
        positions = maximize_likelihood(rows, model, share, search_diameter_nm / 2)
    else:
        with np.errstate(invalid="ignore"):
            shares = rows / rows.sum(axis=1, keepdims=True)
        positions = mlms(shares, lms_weights_nm(model), beta if method == "mlms" else (1.0,))
    return positions.reshape(*counts.shape[:-1], model.pattern.dimensions)
