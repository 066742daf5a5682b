"""Imported localizations: the precision within each trace, the resolution, and an image."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from analysis._precision import emitters_move, precision_summary, trace_precision
from analysis._settings import Count
from analysis.callbacks._output import Output
from analysis.callbacks._refinement import Refinement, measure_resolution, refine
from analysis.callbacks._run import RunView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Parameters(Refinement):
    min_localizations: Annotated[Count, Field(ge=2)] = 5
    """Shorter traces give no precision."""
    tracks: bool | None = None
    """Whether the emitters move. By default the traces themselves decide."""


def analyze(run: RunView, parameters: Parameters, output: Output) -> dict[str, Any]:
    table, refined = refine(run.table(), parameters, output)
    notes = [*run.start.get("source", {}).get("notes", ()), *refined.pop("notes")]
    least = parameters.min_localizations
    output.append("traces", trace_precision(table, min_localizations=least))
    results: dict[str, Any] = dict(precision_summary(table, min_localizations=least))
    if emitters_move(table) if parameters.tracks is None else parameters.tracks:
        notes.append("the emitters move, so sigma is the size of a track and not a precision")
    elif parameters.frc is None:
        measured, reason = measure_resolution(table, output)
        results |= measured
        notes.append(reason)
    return results | refined | {"notes": [note for note in notes if note]}


def figure(derived: RunView) -> "Figure":
    from analysis.plots._localizations import plot_localizations

    return plot_localizations(derived.table())
