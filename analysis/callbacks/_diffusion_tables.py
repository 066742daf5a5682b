"""Track analysis for any run that has a table of localizations."""

from typing import Any

import pandas as pd

from analysis._diffusion import pool_tracks
from analysis._tracks import DiffusionSettings, is_moving, split_tracks, summarize_tracks, tabulate
from analysis.callbacks._output import Output


def add_diffusion(
    localizations: pd.DataFrame, settings: DiffusionSettings, output: Output
) -> dict[str, Any]:
    """Store the tables ``tracks`` and ``windows``, and return their results.

    For a still sample the results only count the tracks, and give no D.
    """
    checked = split_tracks(localizations)
    tables = tabulate(checked, settings)
    for name, table in tables._asdict().items():
        output.append(name, table)
    results = summarize_tracks(tables.tracks)
    if results["tracks"] and not is_moving(tables.tracks):
        return {name: value for name, value in results.items() if name.startswith("tracks")}
    with_steps = [track for track in checked.values() if len(track.t_s) > 1]
    if not with_steps:
        return {}
    pooled = pool_tracks(with_steps, settings.closed_loop, settings.exposure_s)
    return results | {
        "d_pooled_um2_s": pooled.d_um2_s,
        "d_pooled_low_um2_s": pooled.d_low_um2_s,
        "d_pooled_high_um2_s": pooled.d_high_um2_s,
    }
