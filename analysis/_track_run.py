"""The tables of a tracking run, made from its records a few traces at a time."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from analysis._model import ExposureModel
from analysis._records import AXES, centres_nm_of, counts_of
from analysis._track import as_track
from analysis._track_reconstruction import ReconstructionSettings, reconstruct_trace
from analysis._tracks import (
    TRACK_COLUMNS,
    WINDOW_COLUMNS,
    DiffusionSettings,
    fit_rows,
    summarize_tracks,
    typed_table,
    weighted_mean,
)

_BATCH_CYCLES = 50_000
_PHOTON_COLUMNS = {"loop_trace": np.int64} | dict.fromkeys(
    [
        "photons",
        "photons_per_localization",
        "centre_ratio",
        "on_s",
        "off_s",
        "sbr",
        "background_hz",
    ],
    float,
)

Records = NDArray[np.void]
Columns = dict[str, np.ndarray]


class TrackingSettings(ReconstructionSettings, DiffusionSettings):
    smooth: bool = False
    """Add the table ``smoothed``."""


def analyze_traces(
    traces: Iterable[Records], model: ExposureModel, cycle_s: float, settings: TrackingSettings
) -> Iterator[dict[str, pd.DataFrame]]:
    """Batches of the tables ``primary``, ``tracks`` and ``windows``. There is at least one."""
    exposures, axes = model.pattern.offsets_nm.shape
    points: list[Columns] = []
    tracks: list[dict[str, Any]] = []
    windows: list[dict[str, Any]] = []
    number = cycles = 0

    def batch() -> dict[str, pd.DataFrame]:
        types = {
            "trace": np.int64,
            "t_s": float,
            **dict.fromkeys(AXES[:axes], float),
            "photons": np.int64,
        }
        tables = {
            "primary": _joined(points, types),
            "tracks": typed_table(tracks, TRACK_COLUMNS | _PHOTON_COLUMNS),
            "windows": typed_table(windows, WINDOW_COLUMNS),
        }
        for rows in (points, tracks, windows):
            rows.clear()
        return tables

    for records in traces:
        counts, centre_nm = counts_of(records, exposures), centres_nm_of(records, axes)
        for piece in reconstruct_trace(
            counts, centre_nm, model, cycle_s=cycle_s, settings=settings
        ):
            t_s = records["t_s"][piece.cycles] + cycle_s / 2
            totals = counts[piece.cycles].sum(axis=1)
            track = as_track(t_s, piece.position_nm)
            row, own_windows = fit_rows(number, track, settings, True, cycle_s)
            photons = totals[track.rows]
            row |= {
                "loop_trace": records["trace"][0],
                "t_s": t_s[0],
                "duration_s": len(t_s) * cycle_s,
                "flag": piece.flag or row["flag"],
                "photons": totals.sum() - piece.background_hz * cycle_s * len(t_s),
                "photons_per_localization": photons.mean() if len(photons) else np.nan,
                "centre_ratio": piece.centre_ratio,
                "on_s": piece.blinking.on_s,
                "off_s": piece.blinking.off_s,
                "sbr": piece.sbr,
                "background_hz": piece.background_hz,
            }
            tracks.append(row)
            windows += own_windows
            if np.isfinite(row["d_um2_s"]):
                points.append(
                    {"trace": np.full(len(photons), number), "t_s": track.t_s, "photons": photons}
                    | dict(zip(AXES, track.position_nm.T))
                )
            number += 1
        cycles += len(records)
        if cycles >= _BATCH_CYCLES:
            yield batch()
            cycles = 0
    yield batch()


def _joined(parts: list[Columns], types: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name: np.concatenate([np.empty(0, kind), *(part[name] for part in parts)])
            for name, kind in types.items()
        }
    )


def summarize_run(tracks: pd.DataFrame) -> dict[str, float]:
    fitted = tracks[tracks.d_um2_s.notna()]
    return summarize_tracks(tracks) | {
        "photons_per_track": fitted.photons.mean(),
        **{
            name: weighted_mean(fitted[name], fitted.localizations)
            for name in ("photons_per_localization", "on_s", "off_s", "sbr", "background_hz")
        },
    }
