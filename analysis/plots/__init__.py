"""Matplotlib figures of the analyses. None of them needs pyplot or a display."""

from analysis.plots._localizations import plot_localizations

__all__ = ["plot_localizations"]
