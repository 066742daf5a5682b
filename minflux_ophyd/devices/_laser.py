"""A laser with its modulator. Light reaches the sample only while a plan holds the gate open."""

import asyncio
from collections.abc import Awaitable, Callable

from ophyd_async.core import AsyncStatus, StandardReadable, soft_signal_r_and_setter, soft_signal_rw
from ophyd_async.core import StandardReadableFormat as Format

from analysis._settings import unknown_name
from minflux_ophyd.devices._config import LaserConfig
from minflux_ophyd.devices._limits import limited_signal, require_switch
from minflux_ophyd.drivers import LaserDriver, ModulatorDriver


class Gate(StandardReadable):
    """Set to True to let the light through. It closes when the plan pauses or ends."""

    def __init__(self, driver: ModulatorDriver, shape: Callable[[], Awaitable[str]]) -> None:
        self._driver, self._shape = driver, shape
        self._wanted_open = False
        self._interrupted_plan: asyncio.Task[object] | None = None
        with self.add_children_as_readables(Format.HINTED_UNCACHED_SIGNAL):
            self.is_open, _ = soft_signal_r_and_setter(bool, getter=driver.is_open)
        super().__init__()

    def set(self, value: bool) -> AsyncStatus:
        self._wanted_open = require_switch(self.name, value)
        self._interrupted_plan = None
        return AsyncStatus(self._apply())

    async def _apply(self) -> None:
        shape = await self._shape()
        # A stop that came in the meantime wins.
        await (self._driver.open(shape) if self._wanted_open else self._driver.close())

    async def stop(self, success: bool = True) -> None:
        # The RunEngine calls this both at a pause and at the end. Only after a pause is the
        # task that runs the plan still alive, so only then will `resume` open the gate again.
        if self._wanted_open:
            self._interrupted_plan = asyncio.current_task()
        self._wanted_open = False
        await self._driver.close()

    async def pause(self) -> None:
        await self.stop()

    async def resume(self) -> None:
        if self._interrupted_plan and not self._interrupted_plan.done():
            await self.set(True)


class Laser(StandardReadable):
    """One wavelength: `power_mw` at the objective, `emission`, the beam's `shape`, and `gate`.

    A loop program opens the gates itself, and needs only power and emission.
    """

    def __init__(
        self, head: LaserDriver, modulator: ModulatorDriver, config: LaserConfig, name: str = ""
    ) -> None:
        self.config = config
        self._head = head
        with self.add_children_as_readables(Format.UNCACHED_SIGNAL):
            self.power_mw = limited_signal(
                0, config.max_power_mw, "mW", getter=head.power_mw, setter=head.set_power_mw
            )
            self.emission = soft_signal_rw(bool, getter=head.emission, setter=self._set_emission)
        with self.add_children_as_readables():
            self.shape = soft_signal_rw(str, next(iter(config.beams)), setter=self._check_shape)
            self.gate = Gate(modulator, self.shape.get_value)
        with self.add_children_as_readables(Format.CONFIG_SIGNAL):
            self.wavelength_nm, _ = soft_signal_r_and_setter(int, config.wavelength_nm, units="nm")
        super().__init__(name)

    async def _set_emission(self, on: bool | None) -> None:
        await self._head.set_emission(require_switch(self.emission.name, on))

    async def _check_shape(self, shape: str | None) -> None:
        if shape not in self.config.beams:
            raise unknown_name(f"shape for {self.name}:", shape, self.config.beams)
        if shape != await self.shape.get_value() and await self.gate.is_open.get_value():
            raise ValueError(f"close {self.gate.name} before changing the shape to {shape!r}")
