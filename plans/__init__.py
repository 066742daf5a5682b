"""Bluesky plans for MINFLUX. Each takes a `Microscope`, and works on real parts and twins alike."""

from plans._origami import origami_imaging
from plans._scanner_calibration import scanner_calibration
from plans._stubs import NoEmitterError, fly_program
from plans._tracking import tracking

__all__ = ["NoEmitterError", "fly_program", "origami_imaging", "scanner_calibration", "tracking"]
