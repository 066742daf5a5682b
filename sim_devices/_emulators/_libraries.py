"""Emulators that stand in for a vendor library: NI-DAQmx, and Micro-Manager's core."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar
from unittest import mock

import numpy as np

from sim_devices._emulators._base import Emulator

T = TypeVar("T")

_making_task = threading.Lock()
# Numbers from NIDAQmx.h.
_TASK_CHANNELS, _TASK_DEVICES, _ANALOG_OUTPUT = 0x1273, 0x230E, 10102
_PULSE_HIGH_TIME, _PAUSE_SOURCE, _PAUSE_WHEN, _LOW = 0x18BA, 0x1379, 0x1380, 10214
_DEVICE_REMOVED, _OUT_OF_RANGE, _RESERVED = -88709, -200561, -50103


class _LibraryEmulator(Emulator):
    """Its methods are called from the driver's thread."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._responsive = threading.Event()
        self._responsive.set()

    def inject(self, fault: str | None) -> None:
        super().inject(fault)
        (self._responsive.clear if fault == "timeout" else self._responsive.set)()

    def _failure(self) -> Exception:
        raise NotImplementedError

    def _reach_hardware(self) -> None:
        self._responsive.wait()
        if self.fault in ("error", "unplugged"):
            raise self._failure()

    def _on_loop(self, work: Callable[..., Coroutine[Any, Any, T]], *args: Any) -> T:
        self._reach_hardware()
        return asyncio.run_coroutine_threadsafe(work(*args), self._loop).result()


class DaqEmulator(_LibraryEmulator):
    """Takes the place of the C library beneath the unmodified `nidaqmx.Task`."""

    faults = ("timeout", "error", "unplugged")

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.settings["new_task"] = self._new_task
        self._channels: list[list[str]] = []
        self._attributes: dict[int, Any] = {}
        self._running: set[int] = set()
        self._counts = 0

    def _new_task(self) -> Any:
        import nidaqmx

        with _making_task, mock.patch("nidaqmx.utils._select_interpreter", return_value=self):
            return nidaqmx.Task()

    def _failure(self) -> Exception:
        from nidaqmx import DaqError

        if self.fault == "unplugged":
            return DaqError("The device is not present or is not active.", _DEVICE_REMOVED)
        return DaqError("The specified resource is reserved.", _RESERVED)

    def create_task(self, name: str) -> tuple[int, bool]:
        self._channels.append([])
        return len(self._channels) - 1, True

    def clear_task(self, task: int) -> None:
        self._running.discard(task)

    stop_task = clear_task

    def start_task(self, task: int) -> None:
        self._reach_hardware()
        self._running.add(task)
        self._counts = 0

    def create_ao_voltage_chan(self, task: int, channel: str, *_: object) -> None:
        self._reach_hardware()
        self._channels[task].append(channel)
        self._newest_channel = channel

    create_ci_count_edges_chan = create_co_pulse_chan_time = create_ao_voltage_chan

    def internal_get_last_created_chan(self) -> str:
        return self._newest_channel

    def get_task_attribute_string(self, task: int, attribute: int) -> str:
        channels = self._channels[task]
        if attribute == _TASK_DEVICES:
            return channels[0].partition("/")[0]
        return ", ".join(channels) if attribute == _TASK_CHANNELS else f"task{task}"

    def get_device_attribute_string(self, device: str, attribute: int) -> str:
        self._reach_hardware()
        return "PCIe-6353 (emulated)"

    def get_device_attribute_uint32(self, device: str, attribute: int) -> int:
        return 0x1A2B3C

    def get_chan_attribute_int32(self, task: int, channel: str, attribute: int) -> int:
        return _ANALOG_OUTPUT

    def get_chan_attribute_uint32(self, task: int, channel: str, attribute: int) -> int:
        return self._counts

    def set_trig_attribute_int32(self, task: int, *place_and_value: Any) -> None:
        self._attributes[place_and_value[-2]] = place_and_value[-1]

    set_trig_attribute_string = set_trig_attribute_int32
    set_chan_attribute_string = set_chan_attribute_double = set_trig_attribute_int32

    def wait_until_task_done(self, task: int, timeout_s: float) -> None:
        board, timer = self._channels[task][0].lower().split("/")
        source = self._attributes.get(_PAUSE_SOURCE, "").lower()
        is_timed = source == f"/{board}/{timer}internaloutput"
        if is_timed and self._attributes.get(_PAUSE_WHEN) == _LOW and len(self._running) == 2:
            self._counts = self._on_loop(self.twin.count, self._attributes[_PULSE_HIGH_TIME])

    def write_analog_f64(
        self, task: int, samples: int, start: bool, timeout_s: float, layout: int, volts: Any
    ) -> int:
        if not (np.abs(volts) <= 10).all():
            from nidaqmx import DaqError

            raise DaqError("Attempted writing analog data that is too large.", _OUT_OF_RANGE)
        self._on_loop(self._put_out, dict(zip(self._channels[task], np.ravel(volts), strict=True)))
        return samples

    async def _put_out(self, volts: dict[str, float]) -> None:
        if "gates" not in self.options:
            await self.twin.write_v(list(volts.values()))
            return
        await self.twin.close()
        for shape, gate in self.options["gates"].items():
            level_v = volts[gate["channel"]]
            if abs(level_v - gate["open_v"]) < abs(level_v - gate.get("closed_v", 0)):
                await self.twin.open(shape)


class CameraEmulator(_LibraryEmulator):
    """Takes the place of a Micro-Manager core with one camera, mounted as its settings say."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.settings = {"new_core": lambda: self, "adapter": "emulated", "device": "camera"}
        self._exposure_s, self._streaming = 0.01, False
        self._images: list[Any] = []

    def _failure(self) -> Exception:
        cause = "Device is not connected" if self.fault == "unplugged" else "Unknown error (1)"
        return RuntimeError(f'Error in device "camera": {cause}')

    def _as_mounted(self, image: Any) -> Any:
        if self.fault == "garbled":
            return image.ravel()[:-1]
        flipped = tuple(k for k, axis in enumerate("yx") if self.options.get(f"flip_{axis}"))
        image = np.flip(image, flipped)
        return image.T if self.options.get("transpose") else image

    def _sensor(self) -> tuple[int, ...]:
        shape = self.options.get("shape") or self.twin.shape
        return shape[:: -1 if self.options.get("transpose") else 1]

    def loadDevice(self, *_: object) -> None:
        self._reach_hardware()

    initializeDevice = setCameraDevice = setProperty = setROI = loadDevice
    setDeviceAdapterSearchPaths = setCircularBufferMemoryFootprint = loadDevice

    def unloadAllDevices(self) -> None:
        self._images.clear()

    def getImageHeight(self) -> int:
        return self._sensor()[0]

    def getImageWidth(self) -> int:
        return self._sensor()[1]

    def setExposure(self, exposure_ms: float) -> None:
        self._exposure_s = exposure_ms / 1e3

    def snapImage(self) -> None:
        self._images = [self._on_loop(self.twin.snap, self._exposure_s)]

    def startContinuousSequenceAcquisition(self, interval_ms: float) -> None:
        self._streaming = True

    def stopSequenceAcquisition(self) -> None:
        self._streaming = False

    def isSequenceRunning(self) -> bool:
        return self._streaming

    def getRemainingImageCount(self) -> int:
        self._images.extend(self._on_loop(self.twin.frames))
        return len(self._images)

    def getImage(self) -> Any:
        return self._as_mounted(self._images.pop(0))

    popNextImage = getImage
