"""The ophyd-async devices of a MINFLUX microscope. Each works on any driver of its protocol."""

from minflux_ophyd.devices._detectors import Apd, Camera
from minflux_ophyd.devices._flip import FlipMirror
from minflux_ophyd.devices._laser import Laser
from minflux_ophyd.devices._lock import SystemLock
from minflux_ophyd.devices._loop import Loop
from minflux_ophyd.devices._microscope import Microscope
from minflux_ophyd.devices._positioners import Deflectors, Scanner, Stage

__all__ = [
    "Apd",
    "Camera",
    "Deflectors",
    "FlipMirror",
    "Laser",
    "Loop",
    "Microscope",
    "Scanner",
    "Stage",
    "SystemLock",
]
