"""From an instrument's configuration to its devices."""

import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from minflux_ophyd.app._instrument_file import InstrumentConfig, OphydDeviceConfig
from minflux_ophyd.devices import (
    Apd,
    Camera,
    Deflectors,
    FlipMirror,
    Laser,
    Microscope,
    Scanner,
    Stage,
)
from minflux_ophyd.devices._config import ScannerConfig
from minflux_ophyd.devices._lock import SharedStage, SystemLock
from minflux_ophyd.loop._table import FAST, FOCUS, MIRROR, SLOW
from sim_devices import VirtualMicroscope, _twins
from sim_devices._lock_cameras import NANOROD, REFLECTION, LockCameraTwin


def build_microscope(
    config: InstrumentConfig, virtual: VirtualMicroscope, folder: Callable[[], Path]
) -> Microscope:
    """The devices of `config` on their drivers. The loop writes its records to `folder()`."""

    def scanner(part: ScannerConfig, first_output: int, name: str = "") -> Scanner:
        return Scanner(_twins.AnalogTwin(virtual, first_output, len(part.nm_per_volt)), part, name)

    stage = SharedStage(_twins.StageTwin(virtual))
    microscope = Microscope(
        lock=SystemLock(
            lateral=LockCameraTwin(virtual, config.lock.lateral_camera, NANOROD),
            axial=LockCameraTwin(virtual, config.lock.axial_camera, REFLECTION),
            stage=stage,
            travel=config.stage,
            clock=virtual.clock,
            config=config.lock,
            name="lock",
        ),
        name=config.name,
        clock=virtual.clock,
        eod=Deflectors(scanner(config.eod.fast, FAST), scanner(config.eod.slow, SLOW), "eod"),
        mirror=scanner(config.mirror, MIRROR, "mirror"),
        focus=scanner(config.focus, FOCUS, "focus"),
        stage=Stage(stage, config.stage, "stage"),
        lasers={
            name: Laser(
                _twins.LaserTwin(virtual, part), _twins.ModulatorTwin(virtual, part), part, name
            )
            for name, part in config.lasers.items()
        },
        flips={
            name: FlipMirror(_twins.FlipTwin(virtual, name), part, name)
            for name, part in config.flips.items()
        },
        apds={
            name: Apd(_twins.CounterTwin(virtual, name), part, name)
            for name, part in config.apds.items()
        },
        camera=Camera(_twins.CameraTwin(virtual), config.camera, "camera"),
        others={name: _own_device(name, part) for name, part in config.ophyd.items()},
    )
    microscope.attach_loop(_twins.LoopTwin(virtual), folder)
    return microscope


def simulated_parts(config: InstrumentConfig) -> list[str]:
    """The names of the parts that are twins."""
    parts = {"eod.fast": config.eod.fast, "eod.slow": config.eod.slow}
    parts |= {
        name: getattr(config, name) for name in ("mirror", "focus", "stage", "camera", "loop")
    }
    everything = {**parts, **config.lasers, **config.flips, **config.apds}
    return [name for name, part in everything.items() if part.driver in ("twin", "loop")]


def _own_device(name: str, config: OphydDeviceConfig) -> Any:
    try:
        return pkgutil.resolve_name(config.factory)(*config.args, name=name, **config.kwargs)
    except Exception as error:
        raise ValueError(f"ophyd.{name}: factory = {config.factory!r} failed: {error}") from error
