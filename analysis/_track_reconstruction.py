"""From the cycles that the loop recorded while it followed a molecule, to tracks (6.4.3, 6.4.4)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from analysis._blinking import Blinking, fit_blinking
from analysis._localize import localize
from analysis._model import ExposureModel
from analysis._settings import Count
from analysis._track_segments import SegmentSettings, centre_ratio_limit, segment_trace

OFF_CENTRE = "centre ratio"


class ReconstructionSettings(SegmentSettings):
    min_photons: Count = 3
    """A cycle with fewer gives no localization."""
    estimator: Literal["numlms", "mle", "mlms", "lms"] = "numlms"


@dataclass(frozen=True)
class Piece:
    """One molecule's stretch of a trace. Its arrays have a row for each of its cycles."""

    cycles: slice
    blinking: Blinking
    position_nm: np.ndarray  # NaN where there is no valid localization
    background_hz: float
    centre_ratio: float
    flag: str  # empty, or why nothing was localized

    @property
    def sbr(self) -> float:
        return _sbr(self.blinking, self.background_hz)


def reconstruct_trace(
    counts: np.ndarray,
    centre_nm: np.ndarray,
    model: ExposureModel,
    *,
    cycle_s: float,
    settings: ReconstructionSettings,
) -> Iterator[Piece]:
    """Segment (n, K) counts of consecutive cycles, and localize where the molecule is on."""
    segments = segment_trace(counts, model, cycle_s=cycle_s, settings=settings)
    for cycles in segments.pieces:
        own = counts[cycles]
        totals = own.sum(axis=1)
        blinking = fit_blinking(totals, cycle_s=cycle_s)
        # Short blinks hold some signal, so they stand in only for a track without a dark end.
        background_hz = segments.background_hz
        if np.isnan(background_hz):
            background_hz = blinking.off_hz
        centre_ratio = own[:, 0].sum() / totals.sum()
        flag = OFF_CENTRE if centre_ratio >= centre_ratio_limit(model, settings) else ""

        position_nm = np.full(centre_nm[cycles].shape, np.nan)
        if not flag:
            valid = blinking.on & (totals >= settings.min_photons)
            sbr = np.nan_to_num(_sbr(blinking, background_hz), nan=np.inf, posinf=np.inf)
            offsets_nm = localize(own[valid], model, sbr=max(sbr, 0), method=settings.estimator)
            position_nm[valid] = centre_nm[cycles][valid] + offsets_nm
        yield Piece(cycles, blinking, position_nm, background_hz, centre_ratio, flag)


def _sbr(blinking: Blinking, background_hz: float) -> float:
    return blinking.on_hz / background_hz - 1 if background_hz != 0 else np.inf
