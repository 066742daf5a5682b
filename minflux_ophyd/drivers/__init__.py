"""What a device needs of the hardware beneath it. Real drivers and twins implement these."""

from minflux_ophyd.drivers._protocols import (
    AnalogDriver,
    CameraDriver,
    Clock,
    CounterDriver,
    FlipDriver,
    LaserDriver,
    LoopBlock,
    LoopDriver,
    ModulatorDriver,
    StageDriver,
)

__all__ = [
    "AnalogDriver",
    "CameraDriver",
    "Clock",
    "CounterDriver",
    "FlipDriver",
    "LaserDriver",
    "LoopBlock",
    "LoopDriver",
    "ModulatorDriver",
    "StageDriver",
]
