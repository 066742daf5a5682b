"""What every track analysis starts with: checked, sorted times and positions."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Track(NamedTuple):
    """The measured points of one track, in the order of time."""

    t_s: np.ndarray
    position_nm: np.ndarray  # (n, d)
    rows: np.ndarray  # where each point stood in the input
    step_s: float  # the sampling interval, or the median step if there is none
    even: bool  # whether every step is a whole number of intervals


def as_track(t_s: ArrayLike, position_nm: ArrayLike) -> Track:
    """Check a track, sort it by time, and drop the rows with NaN, which are gaps."""
    times_s = np.asarray(t_s, dtype=float)
    points_nm = np.asarray(position_nm, dtype=float)
    if times_s.ndim != 1:
        raise ValueError(f"t_s must have the shape (n,), not {times_s.shape}")
    if points_nm.ndim == 1:
        points_nm = points_nm[:, None]
    if points_nm.ndim != 2 or len(points_nm) != len(times_s) or not 1 <= points_nm.shape[1] <= 3:
        raise ValueError(
            f"position_nm must have the shape ({len(times_s)}, d), one row for each time, "
            f"with d of 1, 2 or 3, not {np.shape(position_nm)}"
        )
    for name, values in (("t_s", times_s), ("position_nm", points_nm)):
        if np.isinf(values).any():
            raise ValueError(f"{name} holds an infinite value; mark a gap with NaN")

    rows = np.flatnonzero(~np.isnan(times_s))
    rows = rows[np.argsort(times_s[rows], kind="stable")]
    steps_s = np.diff(times_s[rows])
    if (steps_s == 0).any():
        raise ValueError(
            f"t_s repeats the time {times_s[rows[np.argmin(steps_s)]]:g} s within one track. "
            "If these rows hold several tracks, the trace column is missing: split them by trace"
        )
    step_s, even = _sampling(steps_s)
    rows = rows[~np.isnan(points_nm @ np.ones(points_nm.shape[1]))[rows]]
    return Track(times_s[rows], points_nm.take(rows, axis=0), rows, step_s, even)


def as_tracks(tracks: Iterable[tuple[ArrayLike, ArrayLike]]) -> list[Track]:
    """Check many ``(t_s, position_nm)``, and keep those that have a step."""
    checked = [track for track in (as_track(*track) for track in tracks) if len(track.t_s) > 1]
    if len(axes := {track.position_nm.shape[1] for track in checked}) > 1:
        raise ValueError(f"all tracks must have the same number of axes, not {sorted(axes)}")
    return checked


def _sampling(steps_s: np.ndarray) -> tuple[float, bool]:
    if not len(steps_s):
        return np.nan, False
    intervals = np.rint(steps_s / steps_s.min())
    step_s = float(steps_s.sum() / intervals.sum())
    if np.abs(steps_s - intervals * step_s).max() < 1e-3 * step_s:
        return step_s, True
    return float(np.median(steps_s)), False
