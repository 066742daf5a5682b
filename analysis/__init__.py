"""MINFLUX theory, estimators and data analysis, as plain functions on arrays and tables."""

from analysis._beams import Doughnut, Gaussian
from analysis._bounds import crb
from analysis._diffusion import fit_diffusion
from analysis._hmm import viterbi
from analysis._localize import localize
from analysis._model import ExposureModel
from analysis._msd import msd
from analysis._origami import analyze_origami
from analysis._patterns import Pattern
from analysis._vectorial import VectorialBeam
from analysis.formats._read import read_localizations

__all__ = [
    "Doughnut",
    "ExposureModel",
    "Gaussian",
    "Pattern",
    "VectorialBeam",
    "analyze_origami",
    "crb",
    "fit_diffusion",
    "localize",
    "msd",
    "read_localizations",
    "viterbi",
]
