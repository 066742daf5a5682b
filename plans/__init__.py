"""Bluesky plans for MINFLUX. Each takes a `Microscope`, and works on real parts and twins alike."""

from plans._iterative import iterative_imaging
from plans._origami import origami_imaging
from plans._precision_grid import precision_grid
from plans._psf_scan import psf_scan
from plans._scanner_calibration import scanner_calibration
from plans._stubs import NoEmitterError, fly_program
from plans._tracking import tracking

__all__ = [
    "NoEmitterError",
    "fly_program",
    "iterative_imaging",
    "origami_imaging",
    "precision_grid",
    "psf_scan",
    "scanner_calibration",
    "tracking",
]
