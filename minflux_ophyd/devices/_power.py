"""From the power at the objective to the settings of a laser's head and attenuator."""

from minflux_ophyd.devices._config import LaserConfig
from minflux_ophyd.drivers import AttenuatorDriver, LaserDriver


class LightPath:
    """A `LaserDriver` whose powers are those at the objective."""

    def __init__(
        self, head: LaserDriver, attenuator: AttenuatorDriver | None, config: LaserConfig
    ) -> None:
        self._head, self._attenuator, self._transmission = head, attenuator, config.transmission
        self._head_mw = config.attenuator.head_power_mw if config.attenuator else 0.0

    async def set_power_mw(self, power_mw: float) -> None:
        needed_mw = power_mw / self._transmission
        if self._attenuator is None:
            await self._head.set_power_mw(needed_mw)
        else:
            await self._attenuator.set_transmission(min(needed_mw / self._head_mw, 1.0))
            await self._head.set_power_mw(self._head_mw)

    async def power_mw(self) -> float:
        share = await self._attenuator.transmission() if self._attenuator else 1.0
        return share * self._transmission * await self._head.power_mw()

    async def set_emission(self, on: bool) -> None:
        try:
            await self._head.set_emission(on)
        except Exception:
            if self._attenuator and not on:  # the second way to darkness
                await self._attenuator.set_transmission(0)
            raise

    async def emission(self) -> bool:
        return await self._head.emission()
