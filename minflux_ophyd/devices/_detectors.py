"""The detectors, as stock plans trigger and read them."""

import numpy as np
from ophyd_async.core import AsyncStatus, StandardReadable, soft_signal_r_and_setter
from ophyd_async.core import StandardReadableFormat as Format

from minflux_ophyd.devices._config import ApdConfig, CameraConfig
from minflux_ophyd.devices._limits import limited_signal
from minflux_ophyd.drivers import CameraDriver, CounterDriver

_LONGEST_EXPOSURE_S = 60.0


class Apd(StandardReadable):
    """A photon counter behind its pinhole. A trigger counts for `exposure_s`."""

    def __init__(self, driver: CounterDriver, config: ApdConfig, name: str = "") -> None:
        self._driver = driver
        self.config = config
        with self.add_children_as_readables(Format.HINTED_UNCACHED_SIGNAL):
            self.counts, self._set_counts = soft_signal_r_and_setter(int)
        with self.add_children_as_readables():
            self.rate_hz, self._set_rate_hz = soft_signal_r_and_setter(float, units="Hz")
        with self.add_children_as_readables(Format.CONFIG_SIGNAL):
            self.exposure_s = limited_signal(1e-6, _LONGEST_EXPOSURE_S, "s", initial=0.01)
            self.pinhole_nm, _ = soft_signal_r_and_setter(float, config.pinhole_nm, units="nm")
        super().__init__(name)

    @AsyncStatus.wrap
    async def trigger(self) -> None:
        exposure_s = await self.exposure_s.get_value()
        counts = await self._driver.count(exposure_s)
        self._set_counts(counts)
        self._set_rate_hz(counts / exposure_s)


class Camera(StandardReadable):
    """A camera. A trigger takes one `image`, whose columns run along +x and rows along +y."""

    def __init__(self, driver: CameraDriver, config: CameraConfig, name: str = "") -> None:
        self._driver = driver
        self.config = config
        with self.add_children_as_readables(Format.UNCACHED_SIGNAL):
            self.image, self._set_image = soft_signal_r_and_setter(
                np.ndarray, np.zeros(config.pixels[::-1], np.uint16)
            )
        with self.add_children_as_readables(Format.CONFIG_SIGNAL):
            self.exposure_s = limited_signal(1e-6, _LONGEST_EXPOSURE_S, "s", initial=0.03)
            self.pixel_nm, _ = soft_signal_r_and_setter(float, config.pixel_nm, units="nm")
        super().__init__(name)

    @AsyncStatus.wrap
    async def trigger(self) -> None:
        image = await self._driver.snap(await self.exposure_s.get_value())
        if image.shape != self.config.pixels[::-1]:
            raise ValueError(
                f"{self.name} gave {image.shape[::-1]} pixels, but the instrument file says "
                f"{self.config.pixels}"
            )
        self._set_image(image)
