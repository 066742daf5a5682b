"""Loop programs: what the FPGA does from one multiplex cycle to the next."""

from minflux_ophyd.loop._program import (
    END,
    Activation,
    Darkness,
    Estimator,
    Exposure,
    LoopProgram,
    Raster,
    Step,
    exposures_of,
)
from minflux_ophyd.loop._sequence import ZoomSequence, ZoomStep
from minflux_ophyd.loop._sequence_files import SequenceSource, load_sequence

__all__ = [
    "END",
    "Activation",
    "Darkness",
    "Estimator",
    "Exposure",
    "LoopProgram",
    "Raster",
    "SequenceSource",
    "Step",
    "ZoomSequence",
    "ZoomStep",
    "exposures_of",
    "load_sequence",
]
