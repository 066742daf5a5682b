"""Imported localizations: the precision within each trace, and an image."""

from typing import TYPE_CHECKING, Any

from analysis._precision import precision_summary, trace_precision
from analysis._settings import Count, Settings
from analysis.callbacks._output import Output
from analysis.callbacks._run import RunView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Parameters(Settings):
    min_localizations: Count = 5
    """Shorter traces give no precision."""


def analyze(run: RunView, parameters: Parameters, output: Output) -> dict[str, Any]:
    table = run.table()
    least = parameters.min_localizations
    output.append("primary", table)
    output.append("traces", trace_precision(table, min_localizations=least))
    return dict(precision_summary(table, min_localizations=least))


def figure(derived: RunView) -> "Figure":
    from analysis.plots._localizations import plot_localizations

    return plot_localizations(derived.table())
