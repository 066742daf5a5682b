"""What takes the place of hardware: twins, emulators, and nothing."""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, NoReturn

from minflux_ophyd.app._parts import Part
from minflux_ophyd.drivers import DeviceError
from minflux_ophyd.loop._table import FAST, FOCUS, MIRROR, SLOW
from sim_devices import VirtualMicroscope, _emulators, _twins
from sim_devices._lock_cameras import NANOROD, REFLECTION, LockCameraTwin

FIRST_OUTPUT = {"eod.fast": FAST, "eod.slow": SLOW, "mirror": MIRROR, "focus": FOCUS}
_SCENES = {"lock.lateral_camera": NANOROD, "lock.axial_camera": REFLECTION}
_WRITES = ("write_v", "move", "set_power_mw", "set_emission", "set_transmission", "open", "close")


class StandIns:
    """The twins and emulators of the parts, on one virtual microscope."""

    def __init__(self, virtual: VirtualMicroscope) -> None:
        self.virtual = virtual
        self._lasers = {
            name: _twins.LaserTwin(virtual, laser) for name, laser in virtual.config.lasers.items()
        }

    def twin(self, part: Part) -> Any:
        virtual = self.virtual
        match part.kind:
            case "scanner" | "controller":
                name = part.name.removesuffix(".controller")
                axes = len(virtual.config.scanners()[name].nm_per_volt)
                return _twins.AnalogTwin(virtual, FIRST_OUTPUT[name], axes)
            case "stage":
                return _twins.StageTwin(virtual)
            case "laser" | "attenuator":
                return self._lasers[part.owner]
            case "modulator":
                return _twins.ModulatorTwin(virtual, virtual.config.lasers[part.owner])
            case "flip":
                return _twins.FlipTwin(virtual, part.name)
            case "apd":
                return _twins.CounterTwin(virtual, part.name)
            case "camera":
                return _twins.CameraTwin(virtual)
            case "lock camera":
                return LockCameraTwin(virtual, part.config, _SCENES[part.name])
        return _twins.LoopTwin(virtual)

    def emulator(self, part: Part, *, gateware: bool = False) -> AbstractAsyncContextManager[Any]:
        """Yields an emulator, whose `settings` lead the part's driver to it."""
        if part.kind == "loop":
            from sim_devices._fpga import emulate_fpga

            return emulate_fpga(self.virtual, gateware=gateware)
        options = part.config.settings
        if part.name in _SCENES:
            options = options | {"shape": _SCENES[part.name].shape}
        return _emulators.EMULATORS[part.driver](self.virtual, self.twin(part), options)


class Mirrored:
    """A real driver among twins. What it is told is also done to the virtual microscope."""

    def __init__(self, real: Any, twin: Any) -> None:
        self._real, self._twin = real, twin

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._real, name)
        if name not in _WRITES:
            return method

        async def do_both(*args: Any) -> None:
            await method(*args)
            await getattr(self._twin, name)(*args)

        return do_both


class Absent:
    """A scanner or camera that the instrument does not have."""

    def __init__(self, part: Part) -> None:
        self._part = part

    async def read_v(self) -> Sequence[float]:
        return [0.0] * len(self._part.config.nm_per_volt)

    async def write_v(self, volts: Sequence[float]) -> None:
        if any(volts):
            await self.frames()

    async def snap(self, exposure_s: float) -> NoReturn:
        await self.frames()

    async def frames(self) -> NoReturn:
        raise DeviceError(self._part.name, 'the instrument has none: its driver is "none"')
