"""The virtual microscope, its samples, and the twins of the drivers."""

from sim_devices._microscope import VirtualMicroscope as VirtualMicroscope  # for the wiring only
from sim_devices._sample import Dye, Motion, Sample
from sim_devices._samples import SAMPLES, make_sample

__all__ = ["SAMPLES", "Dye", "Motion", "Sample", "make_sample"]
