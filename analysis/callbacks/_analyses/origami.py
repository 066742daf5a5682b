"""Runs of `plans.origami_imaging`: each trace is one spot."""

from typing import TYPE_CHECKING, Any

from analysis._origami import analyze_origami
from analysis._records import counts_of
from analysis._settings import Count, Settings
from analysis.callbacks._output import Output
from analysis.callbacks._run import RunView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Parameters(Settings):
    photons: Count = 1000


def analyze(run: RunView, parameters: Parameters, output: Output) -> dict[str, Any]:
    index, step = run.step("image")
    model = run.model(step)
    results: dict[str, Any] = {}
    for records in run.traces(steps=[index]):
        result = analyze_origami(
            records["t_s"],
            counts_of(records, 4),
            model,
            cycle_s=step["cycle_s"],
            **dict(parameters),
        )
        output.append("primary", result.localizations)
        output.append("domains", result.domains)
        results = result.summary()
    return results


def figure(derived: RunView) -> "Figure":
    from analysis.plots._localizations import plot_localizations

    return plot_localizations(derived.table())
