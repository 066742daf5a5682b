"""Analysis of bluesky runs, while they are measured or on replay."""

from analysis.callbacks._callback import AnalysisCallback, AnalysisError, Analyzed

__all__ = ["AnalysisCallback", "AnalysisError", "Analyzed"]
