"""MINFLUX theory, estimators and data analysis, as plain functions on arrays and tables."""

from analysis._beam_fit import fit_beam
from analysis._beams import Beam, Doughnut, Gaussian, MeasuredBeam, Quadratic, StandingWave
from analysis._blinking import fit_blinking
from analysis._bounds import crb, fisher_information
from analysis._camera import IdealCamera
from analysis._design import best_diameter
from analysis._diffusion import (
    diffusion_bound,
    fit_diffusion,
    fit_pooled_diffusion,
    sliding_diffusion,
)
from analysis._feedback_gain import feedback_gain
from analysis._filters import filter_localizations, scale_z
from analysis._frc import frc, frc_trend
from analysis._hmm import viterbi
from analysis._localize import localize
from analysis._model import ExposureModel
from analysis._msd import ensemble_msd, msd
from analysis._origami import analyze_origami
from analysis._pair import localize_pair, pair_bias_and_spread
from analysis._patterns import Pattern
from analysis._precision import trace_means, trace_precision
from analysis._render import render
from analysis._smoother import smooth_track
from analysis._steps import find_steps
from analysis._tracks import analyze_tracks
from analysis._undrift import correct_drift
from analysis._vectorial import VectorialBeam
from analysis.formats._read import read_localizations
from analysis.formats._write import write_localizations

__all__ = [
    "Beam",
    "Doughnut",
    "ExposureModel",
    "Gaussian",
    "IdealCamera",
    "MeasuredBeam",
    "Pattern",
    "Quadratic",
    "StandingWave",
    "VectorialBeam",
    "analyze_origami",
    "analyze_tracks",
    "best_diameter",
    "correct_drift",
    "crb",
    "diffusion_bound",
    "ensemble_msd",
    "feedback_gain",
    "filter_localizations",
    "find_steps",
    "fisher_information",
    "fit_beam",
    "fit_blinking",
    "fit_diffusion",
    "fit_pooled_diffusion",
    "frc",
    "frc_trend",
    "localize",
    "localize_pair",
    "msd",
    "pair_bias_and_spread",
    "read_localizations",
    "render",
    "scale_z",
    "sliding_diffusion",
    "smooth_track",
    "trace_means",
    "trace_precision",
    "viterbi",
    "write_localizations",
]
