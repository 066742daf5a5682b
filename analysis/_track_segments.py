"""Find the stretches of a trace in which the loop followed exactly one emitter (6.4.3)."""

from dataclasses import dataclass

import numpy as np

from analysis._blinking import fit_blinking
from analysis._model import ExposureModel
from analysis._settings import Fraction, Positive, Settings

_FEWEST_BACKGROUND_CYCLES = 50
_SHORTEST_PIECE_S = 2e-3  # anything shorter is a fluctuation of the background


class SegmentSettings(Settings):
    """Thresholds for what the paper judged by eye."""

    max_centre_ratio: Fraction = 0.23
    """Accept a track if the central exposure has less than this share of its photons. This is for
    four exposures, where background gives 0.25, and is scaled for other patterns."""
    max_dark_s: Positive = 0.03
    """Split at a longer dark time: what comes back may be another molecule."""
    crowded_hz: Positive = 150e3
    """Cut where the rate is above this while the centre ratio is too high."""
    crowded_s: Positive = 5e-3
    """The window over which that rate and ratio are taken."""


@dataclass(frozen=True)
class Segments:
    """The pieces of one trace, as slices of its cycles."""

    pieces: list[slice]
    crowded: np.ndarray  # the cycles that were cut out
    background_hz: float  # from the long dark stretches; NaN if there are none


def centre_ratio_limit(model: ExposureModel, settings: SegmentSettings) -> float:
    """The highest share of exposure 0, or NaN if that is not a minimum at the pattern's centre."""
    share = model.background_shares[0]
    centre_nm = np.zeros(model.pattern.dimensions)
    if model.pattern.offsets_nm[0].any() or model.probabilities(centre_nm)[0] >= share:
        return np.nan
    return float(settings.max_centre_ratio * share / 0.25)


def segment_trace(
    counts: np.ndarray, model: ExposureModel, *, cycle_s: float, settings: SegmentSettings
) -> Segments:
    """Split (n, K) counts of consecutive cycles into pieces that start and end with light."""
    totals = counts.sum(axis=1)
    window = max(round(settings.crowded_s / cycle_s), 1)
    nearby, nearby_centre = _running_mean(totals, window), _running_mean(counts[:, 0], window)
    crowded = nearby > settings.crowded_hz * cycle_s
    crowded &= nearby_centre >= centre_ratio_limit(model, settings) * nearby
    crowded = _running_mean(crowded, window) > 0  # the whole window, not only its middle

    on = np.zeros(len(totals), bool)
    on[~crowded] = fit_blinking(totals[~crowded], cycle_s=cycle_s).on
    # A lone bright cycle must not keep a long dark stretch from being one.
    shortest = max(round(_SHORTEST_PIECE_S / cycle_s), 1)
    lit = np.flatnonzero(on & (_running_mean(on, 4 * shortest) >= 1 / 8))

    breaks = np.diff(lit) * cycle_s > settings.max_dark_s
    breaks |= np.diff(np.cumsum(crowded)[lit]) > 0
    groups = np.split(lit, np.flatnonzero(breaks) + 1)
    pieces = [slice(int(g[0]), int(g[-1]) + 1) for g in groups if len(g) >= shortest]

    dark = ~crowded
    for piece in pieces:
        dark[piece] = False
    enough = pieces and np.count_nonzero(dark) >= _FEWEST_BACKGROUND_CYCLES
    return Segments(pieces, crowded, totals[dark].mean() / cycle_s if enough else np.nan)


def _running_mean(values: np.ndarray, window: int) -> np.ndarray:
    """Centred, over as much of the window as exists."""
    sums = np.concatenate([[0], np.cumsum(values)])
    first = np.arange(len(values)) - window // 2
    first, last = np.maximum(first, 0), np.minimum(first + window, len(values))
    return (sums[last] - sums[first]) / (last - first)
