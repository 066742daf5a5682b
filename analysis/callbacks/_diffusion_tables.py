"""Track analysis for any run that has a table of localizations."""

from typing import Any

import pandas as pd

from analysis._diffusion import pool_tracks
from analysis._tracks import DiffusionSettings, is_moving, split_tracks, summarize_tracks, tabulate
from analysis.callbacks._output import Output

_MANY = 0.25  # of the tracks
_DISAGREEMENT = 0.15


def add_diffusion(
    localizations: pd.DataFrame, settings: DiffusionSettings, output: Output, *, are_tracks: bool
) -> dict[str, Any]:
    """Store the tables ``tracks`` and ``windows``, and return their results with ``notes``.

    Unless they are known to be tracks, mostly still traces are only counted, and get no mean D.
    """
    checked = split_tracks(localizations)
    tables = tabulate(checked, settings)
    for name, table in tables._asdict().items():
        output.append(name, table)
    results: dict[str, Any] = summarize_tracks(tables.tracks)
    if not (are_tracks or is_moving(tables.tracks)):
        counts = {name: value for name, value in results.items() if name.startswith("tracks")}
        if results["tracks_diffusing"]:
            counts["d_diffusing_um2_s"] = results["d_diffusing_um2_s"]
        return counts | {"notes": []}
    with_steps = [track for track in checked.values() if len(track.t_s) > 1]
    if not with_steps:
        return {"notes": ["no trace has two points with a time, so there is no D"]}
    pooled = pool_tracks(with_steps, settings.closed_loop, settings.exposure_s)
    results |= {
        "d_pooled_um2_s": pooled.d_um2_s,
        "d_pooled_low_um2_s": pooled.d_low_um2_s,
        "d_pooled_high_um2_s": pooled.d_high_um2_s,
        "sigma_pooled_nm": pooled.sigma_nm,
    }
    return results | {"notes": _cautions(results, settings.min_localizations)}


def _cautions(results: dict[str, Any], min_localizations: int) -> list[str]:
    """What a reader must know before quoting a mean over the tracks."""
    notes = []
    fitted, diffusing = results["tracks"], results["tracks_diffusing"]
    if results["rejected_tracks"] > _MANY * (total := fitted + results["rejected_tracks"]):
        notes.append(
            f"d_um2_s and sigma_nm come from the {fitted:,} of {total:,} tracks that have "
            f"{min_localizations} points or more, and slow molecules give the longer tracks; "
            "d_pooled_um2_s and sigma_pooled_nm use every step"
        )
    for mean, pooled in (("d_um2_s", "d_pooled_um2_s"), ("sigma_nm", "sigma_pooled_nm")):
        if abs(results[mean] - results[pooled]) > _DISAGREEMENT * results[pooled] + 1e-6:
            notes.append(
                f"{mean} ({results[mean]:.3g}) and {pooled} ({results[pooled]:.3g}) disagree: "
                "the tracks differ from each other, or are too short to be fitted one by one"
            )
    if fitted and not diffusing:
        notes.append("no single track shows diffusion; go by the interval of d_pooled_um2_s")
    elif fitted - diffusing > _MANY * fitted:
        note = (
            f"{diffusing:,} of {fitted:,} fitted tracks show diffusion, with a mean D of "
            f"{results['d_diffusing_um2_s']:.3g} µm²/s (d_diffusing_um2_s); d_um2_s includes the rest"
        )
        if results["tracks_undetermined"] > _MANY * fitted:
            note += (
                ". Many are too short to tell, so the tracks that show it may be the faster ones"
            )
        notes.append(note)
    return notes
