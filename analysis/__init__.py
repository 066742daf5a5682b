"""MINFLUX theory, estimators and data analysis, as plain functions on arrays and tables."""

from analysis._beams import Doughnut, Gaussian
from analysis._bounds import crb
from analysis._diffusion import fit_diffusion
from analysis._filters import filter_localizations, scale_z
from analysis._frc import frc, frc_trend
from analysis._hmm import viterbi
from analysis._localize import localize
from analysis._model import ExposureModel
from analysis._msd import msd
from analysis._origami import analyze_origami
from analysis._patterns import Pattern
from analysis._precision import trace_means, trace_precision
from analysis._render import render
from analysis._steps import find_steps
from analysis._undrift import correct_drift
from analysis._vectorial import VectorialBeam
from analysis.formats._read import read_localizations
from analysis.formats._write import write_localizations

__all__ = [
    "Doughnut",
    "ExposureModel",
    "Gaussian",
    "Pattern",
    "VectorialBeam",
    "analyze_origami",
    "correct_drift",
    "crb",
    "filter_localizations",
    "find_steps",
    "fit_diffusion",
    "frc",
    "frc_trend",
    "localize",
    "msd",
    "read_localizations",
    "render",
    "scale_z",
    "trace_means",
    "trace_precision",
    "viterbi",
    "write_localizations",
]
