"""Runs of `plans.tracking`: tables for each localization, track and window."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from analysis._track_run import TrackingSettings, analyze_traces, summarize_run
from analysis.callbacks._output import Output
from analysis.callbacks._run import RunView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Parameters = TrackingSettings


def analyze(run: RunView, parameters: Parameters, output: Output) -> dict[str, Any]:
    index, step = run.step("track")
    tracks = []
    for tables in analyze_traces(
        run.traces(steps=[index]), run.model(step), step["cycle_s"], parameters
    ):
        for name, table in tables.items():
            output.append(name, table)
        tracks.append(tables["tracks"])
    return summarize_run(pd.concat(tracks, ignore_index=True))


def figure(derived: RunView) -> "Figure":
    from analysis.plots._localizations import plot_localizations

    return plot_localizations(derived.table())
