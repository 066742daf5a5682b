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

__all__ = [
    "END",
    "Activation",
    "Darkness",
    "Estimator",
    "Exposure",
    "LoopProgram",
    "Raster",
    "Step",
    "exposures_of",
]
