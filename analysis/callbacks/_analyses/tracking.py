"""Runs of `plans.tracking`: tables for each localization, track and window."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from analysis._track_reconstruction import reconstruct
from analysis._track_run import TrackingSettings, summarize_run, track_tables
from analysis._tracks import DiffusionSettings, split_tracks, summarize_tracks, tabulate
from analysis.callbacks._output import Output
from analysis.callbacks._run import RunView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Parameters = TrackingSettings


def analyze(run: RunView, parameters: Parameters, output: Output) -> dict[str, Any]:
    index, step = run.step("track")
    model, cycle_s = run.model(step), step["cycle_s"]
    pieces = reconstruct(run.traces(steps=[index]), model, cycle_s, parameters)
    tracks = []
    for tables in track_tables(pieces, model, cycle_s, parameters):
        for name, table in tables.items():
            output.append(name, table)
        tracks.append(tables["tracks"])
    return summarize_run(pd.concat(tracks, ignore_index=True))


def summarize(
    table: pd.DataFrame, run: RunView, parameters: DiffusionSettings, output: Output
) -> dict[str, Any]:
    """Fit D again, to the localizations that a filter has left."""
    tables = tabulate(split_tracks(table), parameters)
    before = output.take("tracks")
    output.take("windows")
    unchanged = before[["trace", *before.columns.difference(tables.tracks.columns, sort=False)]]
    output.append("tracks", tables.tracks.merge(unchanged, on="trace"))
    output.append("windows", tables.windows)
    return summarize_tracks(tables.tracks)


def figure(derived: RunView) -> "Figure":
    from analysis.plots._tracks import plot_tracks

    smoothed = derived.table("smoothed") if derived.has("smoothed") else None
    return plot_tracks(*map(derived.table, ("primary", "tracks", "windows")), smoothed=smoothed)
