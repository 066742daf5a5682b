"""From the power at the objective to the settings of a laser's head and attenuator."""

import anyio

from minflux_ophyd.devices._config import LaserConfig
from minflux_ophyd.drivers import AttenuatorDriver, DeviceError, LaserDriver

_READBACK_MARGIN = 1.03  # an attenuator rounds its setting to about 0.1 dB


def above_limit(power_mw: float, config: LaserConfig) -> str | None:
    """What to tell the user, if this power at the objective is too high to switch on at."""
    if power_mw <= _READBACK_MARGIN * config.max_power_mw:
        return None
    return (
        f"it is set to {power_mw:g} mW at the objective, above max_power_mw = "
        f"{config.max_power_mw:g}; set its power_mw before switching it on"
    )


class LightPath:
    """A `LaserDriver` whose powers are those at the objective."""

    def __init__(
        self, name: str, head: LaserDriver, attenuator: AttenuatorDriver | None, config: LaserConfig
    ) -> None:
        self._name, self._config = name, config
        self._setting_power, self._wanted_on = anyio.Lock(fast_acquire=True), False
        self._head, self._attenuator, self._transmission = head, attenuator, config.transmission
        self._head_mw = config.attenuator.head_power_mw if config.attenuator else 0.0

    async def set_power_mw(self, power_mw: float) -> None:
        needed_mw = power_mw / self._transmission
        async with self._setting_power:
            if self._attenuator is None:
                await self._head.set_power_mw(needed_mw)
                return
            if await self._head.power_mw() > self._head_mw:  # from its last use
                await self._head.set_power_mw(self._head_mw)
            await self._attenuator.set_transmission(min(needed_mw / self._head_mw, 1.0))
            await self._head.set_power_mw(self._head_mw)

    async def power_mw(self) -> float:
        share = await self._attenuator.transmission() if self._attenuator else 1.0
        return share * self._transmission * await self._head.power_mw()

    async def set_emission(self, on: bool) -> None:
        self._wanted_on = on
        if on:
            await self._require_allowed_power()
            if not self._wanted_on:  # an "off" that came in the meantime wins
                return
        try:
            await self._head.set_emission(on)
        except Exception:
            if self._attenuator and not on:  # the second way to darkness
                await self._attenuator.set_transmission(0)
            raise

    async def _require_allowed_power(self) -> None:
        """A head remembers the power of its last use."""
        if above_limit(await self.power_mw(), self._config):
            async with self._setting_power:  # the plan may be setting it at this moment
                if problem := above_limit(await self.power_mw(), self._config):
                    raise DeviceError(self._name, problem)

    async def emission(self) -> bool:
        return await self._head.emission()
