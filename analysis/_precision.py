"""Localization precision from the scatter within each trace."""

import pandas as pd

from analysis._table import position_columns


def trace_precision(localizations: pd.DataFrame, *, min_localizations: int = 5) -> pd.DataFrame:
    """The mean position and sample standard deviation (ddof 1) of each trace.

    For an emitter at rest that is the precision of one localization. For a moving one it is the
    size of the track. Rows without a position, and shorter traces, are left out.

    Returns
    -------
    DataFrame
        ``trace``, ``localizations``, the means ``t_s``, ``x_nm``, ``y_nm``, and ``sigma_x_nm``,
        ``sigma_y_nm``; in 3D also ``z_nm`` and ``sigma_z_nm``.
    """
    if not min_localizations >= 2:
        raise ValueError(f"min_localizations must be 2 or more, not {min_localizations!r}")
    axes = position_columns(localizations, "trace", "t_s")
    traces = localizations.dropna(subset=axes).groupby("trace")
    table = pd.concat(
        [
            traces.size().rename("localizations"),
            traces[["t_s", *axes]].mean(),
            traces[axes].std(ddof=1).add_prefix("sigma_"),
        ],
        axis=1,
    )
    return table[table.localizations >= min_localizations].reset_index()


def precision_summary(
    localizations: pd.DataFrame, *, min_localizations: int = 5
) -> dict[str, float]:
    """Numbers of localizations and traces, and the median of `trace_precision` on each axis."""
    traces = trace_precision(localizations, min_localizations=min_localizations)
    return {
        "localizations": len(localizations),
        "traces": int(localizations.trace.nunique()),
        "traces_used": len(traces),
        "dimensions": len(position_columns(localizations)),
        **{name: float(sigma.median()) for name, sigma in traces.filter(like="sigma_").items()},
    }
