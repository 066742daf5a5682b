"""Imported localizations: the precision and resolution of an image, or the diffusion of tracks."""

from typing import TYPE_CHECKING, Annotated, Any

import pandas as pd
from pydantic import Field

from analysis._diffusion import FEWEST_POINTS
from analysis._precision import emitters_move, precision_summary, trace_precision
from analysis._settings import Count
from analysis._table import require_times
from analysis._tracks import DiffusionSettings, is_moving
from analysis.callbacks._diffusion_tables import add_diffusion
from analysis.callbacks._output import Output
from analysis.callbacks._refinement import Refinement, measure_resolution, refine
from analysis.callbacks._run import RunView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRACK_LENGTH = 100
_SPREAD = {f"sigma_{axis}_nm": f"spread_{axis}_nm" for axis in "xyz"}


class Parameters(DiffusionSettings, Refinement):
    min_localizations: Annotated[Count, Field(ge=FEWEST_POINTS)] = 5
    """Shorter traces give neither a precision nor a D of their own."""
    tracks: bool | None = None
    """Whether to fit D to each trace. By default, if the traces move or are long."""


def analyze(run: RunView, parameters: Parameters, output: Output) -> dict[str, Any]:
    table, refined = refine(run.table(), parameters, output)
    notes = [*run.start.get("source", {}).get("notes", ()), *refined.pop("notes")]
    least = parameters.min_localizations
    output.append("traces", trace_precision(table, min_localizations=least))
    results: dict[str, Any] = dict(precision_summary(table, min_localizations=least))

    moving = parameters.tracks is not False and emitters_move(table)
    are_long = parameters.tracks is None and table.groupby("trace").size().median() >= _TRACK_LENGTH
    if parameters.tracks or ((moving or are_long) and _are_timed(table)):
        require_times(table, "a diffusion coefficient")
        results |= add_diffusion(table, parameters, output)
        moving |= "d_um2_s" in results
    elif moving:
        notes.append("the emitters move, but D needs a time of its own for each point of a trace")

    if moving:  # the scatter is then the size of a track, and no precision
        results = {_SPREAD.get(key, key): value for key, value in results.items()}
    elif parameters.frc is None:
        measured, reason = measure_resolution(table, output)
        results |= measured
        notes.append(reason)
    return results | refined | {"notes": [note for note in notes if note]}


def _are_timed(table: pd.DataFrame) -> bool:
    return bool(table["t_s"].notna().all() and not table.duplicated(["trace", "t_s"]).any())


def figure(derived: RunView) -> "Figure":
    from analysis.plots._localizations import plot_localizations

    if derived.has("tracks") and is_moving(tracks := derived.table("tracks")):
        from analysis.plots._tracks import plot_tracks

        return plot_tracks(derived.table(), tracks, derived.table("windows"))
    return plot_localizations(derived.table())
