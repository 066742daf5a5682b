"""The table of localizations that our runs and imported files share."""

import pandas as pd


def position_columns(localizations: pd.DataFrame, *also: str) -> list[str]:
    """``x_nm``, ``y_nm`` and, in 3D, ``z_nm``, after checking for these and the columns `also`."""
    missing = [name for name in (*also, "x_nm", "y_nm") if name not in localizations]
    if missing:
        raise ValueError(
            f"the localizations lack the columns {missing}; they have {list(localizations)}"
        )
    return [name for name in ("x_nm", "y_nm", "z_nm") if name in localizations]
