"""Figures of results. Each function returns a matplotlib `Figure` and needs no display."""
