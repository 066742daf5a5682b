"""Runs of `plans.tracking` with a sequence, in 2D or 3D: each trace is a track."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from analysis._attempts import zoom_indices
from analysis._records import RECORD
from analysis._settings import NonNegative
from analysis._tracks import DiffusionSettings, split_tracks, summarize_tracks, tabulate
from analysis._zoom_mle import localize_zoom
from analysis.callbacks._analyses.tracking import figure, summarize
from analysis.callbacks._output import Output
from analysis.callbacks._run import RunView

__all__ = ["Parameters", "analyze", "figure", "summarize"]

_BATCH_CYCLES = 50_000


class Parameters(DiffusionSettings):
    background_hz: NonNegative = 0.0
    """The count rate without an emitter that the laser's full power adds."""
    dark_hz: NonNegative = 0.0


def analyze(run: RunView, parameters: Parameters, output: Output) -> dict[str, Any]:
    program = run.program()
    tracks, photons, count = [], 0, 0
    for records in _batches(run, zoom_indices(program)):
        table = localize_zoom(
            records, program, run.beam, steps="repeated",
            background_hz=parameters.background_hz, dark_hz=parameters.dark_hz,
        )  # fmt: skip
        tables = tabulate(split_tracks(table), parameters)
        output.append("primary", table)
        output.append("tracks", tables.tracks)
        output.append("windows", tables.windows)
        tracks.append(tables.tracks)
        photons, count = photons + table.photons.sum(), count + len(table)
    return summarize_tracks(pd.concat(tracks, ignore_index=True)) | {
        "photons_per_localization": photons / count if count else np.nan,
        "sequence_notes": run.start["sequence"]["notes"],
    }


def _batches(run: RunView, steps: list[int]) -> Iterator[NDArray[np.void]]:
    """Whole traces, many at a time, which is faster. There is at least one batch."""
    traces, cycles = [np.empty(0, RECORD)], 0
    for trace in run.traces(steps=steps):
        traces.append(trace)
        cycles += len(trace)
        if cycles >= _BATCH_CYCLES:
            yield np.concatenate(traces)
            traces, cycles = traces[:1], 0
    yield np.concatenate(traces)
