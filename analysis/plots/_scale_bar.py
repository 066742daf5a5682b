"""A scale bar of a round length."""

import numpy as np
from matplotlib.axes import Axes
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar


def draw_scale_bar(axes: Axes, colour: str = "black", *, unit_nm: float = 1.0) -> None:
    """Call it once the data is drawn. The axes are in units of `unit_nm`."""
    width_nm = np.ptp(axes.get_xlim()) * unit_nm
    decade = 10 ** np.floor(np.log10(0.3 * width_nm))
    bar_nm = max(step * decade for step in (1, 2, 5) if step * decade <= 0.3001 * width_nm)
    axes.add_artist(
        AnchoredSizeBar(
            axes.transData,
            bar_nm / unit_nm,
            f"{bar_nm / 1000:g} µm" if bar_nm >= 1000 else f"{bar_nm:g} nm",
            "lower right",
            pad=0.6,
            sep=4,
            color=colour,
            frameon=False,
            size_vertical=width_nm / unit_nm / 120,
            label_top=True,
        )
    )
