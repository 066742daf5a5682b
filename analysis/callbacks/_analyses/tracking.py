"""Runs of `plans.tracking`: tables for each localization, track and window."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from analysis._track_reconstruction import reconstruct
from analysis._track_run import TrackingSettings, summarize_run, track_tables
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


def figure(derived: RunView) -> "Figure":
    from analysis.plots._tracks import plot_tracks

    smoothed = derived.table("smoothed") if derived.has("smoothed") else None
    return plot_tracks(*map(derived.table, ("primary", "tracks", "windows")), smoothed=smoothed)
