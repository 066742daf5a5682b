"""Tables of diffusion for each track and window, and the numbers that sum up a run."""

from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from analysis._diffusion import (
    FEWEST_POINTS,
    NO_CONVERGENCE,
    NOT_DIFFUSING,
    TOO_SHORT,
    DiffusionFit,
    diffusion_bound,
    fit_track,
    window_fits,
)
from analysis._settings import Count, NonNegative, Positive, Settings
from analysis._table import position_columns
from analysis._track import Track, as_track

_FIT_COLUMNS = ["d_um2_s", "d_low_um2_s", "d_high_um2_s", "sigma_nm"]
TRACK_COLUMNS = {
    "trace": np.int64,
    "t_s": float,
    "duration_s": float,
    "localizations": np.int64,
    **dict.fromkeys([*_FIT_COLUMNS, "d_olsf_um2_s", "sigma_olsf_nm"], float),
    "reduced_error": float,
    "relative_bound": float,
    "flag": str,
    "olsf_flag": str,
}
WINDOW_COLUMNS = {"trace": np.int64, "t_s": float, "localizations": np.int64} | dict.fromkeys(
    _FIT_COLUMNS, float
)


class DiffusionSettings(Settings):
    min_localizations: Annotated[Count, Field(ge=FEWEST_POINTS)] = FEWEST_POINTS
    """A shorter track is flagged and not fitted."""
    window_s: Positive = 35e-3
    stride_s: Positive = 17.5e-3
    window_localizations: Count = 100
    """A window with fewer is left out."""
    drift_nm: NonNegative = 5.0
    """A track that wanders less is not diffusing."""


class TrackTables(NamedTuple):
    tracks: pd.DataFrame
    windows: pd.DataFrame


def analyze_tracks(
    localizations: pd.DataFrame,
    *,
    closed_loop: bool | None = None,
    exposure_s: float = 0.0,
    **settings: Any,
) -> TrackTables:
    """Fit D to each trace of a table, by both methods, and to sliding windows by the likelihood.

    Parameters
    ----------
    localizations : DataFrame
        ``trace``, ``t_s``, ``x_nm``, ``y_nm`` and perhaps ``z_nm``, as from `read_localizations`.
    closed_loop, exposure_s
        As in `fit_diffusion`. MINFLUX tracks are made in closed loop.
    **settings
        ``min_localizations``, ``window_s``, ``stride_s``, ``window_localizations``, ``drift_nm``.

    Returns
    -------
    tracks, windows : DataFrame
        A track that cannot be fitted keeps its row, with NaN and a ``flag``.
    """
    options = DiffusionSettings(**settings)
    tracks, windows = [], []
    for trace, track in split_tracks(localizations).items():
        row, own_windows = fit_rows(trace, track, options, closed_loop, exposure_s)
        tracks.append(row)
        windows += own_windows
    return TrackTables(typed_table(tracks, TRACK_COLUMNS), typed_table(windows, WINDOW_COLUMNS))


def split_tracks(localizations: pd.DataFrame) -> dict[Any, Track]:
    """The checked track of each trace."""
    axes = position_columns(localizations, "trace", "t_s")
    t_s, position_nm = localizations["t_s"].to_numpy(), localizations[axes].to_numpy(float)
    tracks = {}
    for trace, rows in localizations.groupby("trace").indices.items():
        try:
            tracks[trace] = as_track(t_s[rows], position_nm[rows])
        except ValueError as error:
            raise ValueError(f"trace {trace}: {error}") from None
    return tracks


def typed_table(rows: list[dict[str, Any]], columns: dict[str, Any]) -> pd.DataFrame:
    """A table that has the same columns and types even without rows."""
    return pd.DataFrame(rows, columns=list(columns)).astype(columns)


def fit_rows(
    trace: int,
    track: Track,
    options: DiffusionSettings,
    closed_loop: bool | None,
    exposure_s: float,
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """One track's row of the table of tracks, and its rows of the table of windows."""
    row = {"trace": trace, **_track_row(track, options, closed_loop, exposure_s)}
    if row["flag"] == TOO_SHORT:
        return row, []
    window = options.window_s, options.stride_s, options.window_localizations
    return row, [
        {"trace": trace, "t_s": t_s, "localizations": fit.points, **vars(fit)}
        for t_s, fit in window_fits(track, *window, "mle", closed_loop, exposure_s)
        if fit.flag != TOO_SHORT
    ]


def _track_row(
    track: Track, options: DiffusionSettings, closed_loop: bool | None, exposure_s: float
) -> dict[str, Any]:
    points, axes = track.position_nm.shape
    fit = olsf = DiffusionFit(flag=TOO_SHORT)
    if points >= options.min_localizations:
        fit = fit_track(track, "mle", closed_loop, exposure_s, options.drift_nm)
        olsf = fit_track(track, "olsf", closed_loop, exposure_s, None)
    reduced_error = np.nan
    if fit.d_um2_s > 0:
        reduced_error = (fit.sigma_nm**2 / (1e6 * fit.d_um2_s) - exposure_s / 3) / track.step_s
    return vars(fit) | {
        "t_s": track.t_s[0] if points else np.nan,
        "duration_s": np.ptp(track.t_s) if points else np.nan,
        "localizations": points,
        "d_olsf_um2_s": olsf.d_um2_s,
        "sigma_olsf_nm": olsf.sigma_nm,
        "reduced_error": reduced_error,
        "relative_bound": diffusion_bound(points, reduced_error, dimensions=axes).item(),
        "olsf_flag": olsf.flag,
    }


def weighted_mean(values: pd.Series, weights: pd.Series) -> float:
    """Over the finite values; NaN if there are none."""
    known = np.isfinite(values)
    return float(np.average(values[known], weights=weights[known])) if known.any() else np.nan


def summarize_tracks(tracks: pd.DataFrame) -> dict[str, float]:
    """Means over the fitted tracks, in which each track counts by its localizations.

    Tracks that are not diffusing count too, as does an OLSF that did not converge: leaving out
    tracks by their result would bias the mean.
    """
    fitted = tracks[tracks.d_um2_s.notna()]
    means = {
        name: weighted_mean(fitted[name], fitted.localizations)
        for name in ("d_um2_s", "d_olsf_um2_s", "sigma_nm", "sigma_olsf_nm")
    }
    return {
        "tracks": len(fitted),
        "rejected_tracks": len(tracks) - len(fitted),
        "tracks_not_diffusing": int((fitted.flag == NOT_DIFFUSING).sum()),
        "olsf_not_converged": int((fitted.olsf_flag == NO_CONVERGENCE).sum()),
        **means,
        "d_median_um2_s": fitted.d_um2_s.median(),
        **{
            name.replace("_um2_s", "_spread_um2_s"): weighted_mean(
                (fitted[name] - means[name]) ** 2, fitted.localizations
            )
            ** 0.5
            for name in ("d_um2_s", "d_olsf_um2_s")
        },
        "track_s": fitted.duration_s.mean(),
        "localizations_per_track": fitted.localizations.mean(),
    }
