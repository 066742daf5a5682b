"""The base of the drivers whose vendor library blocks."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from minflux_ophyd.drivers._base import DeviceError, Driver, within

T = TypeVar("T")


class ThreadedDriver(Driver):
    """Calls its library from one thread of its own, in order, and each call with a time-out."""

    def __init__(self, name: str, timeout_s: float) -> None:
        super().__init__(name)
        self._timeout_s = timeout_s
        self._thread: ThreadPoolExecutor | None = None

    def _open(self) -> None:
        raise NotImplementedError

    def _release(self) -> None:
        raise NotImplementedError

    def _explain(self, error: Exception) -> str:
        return " ".join(str(error).split()) or type(error).__name__

    async def connect(self) -> None:
        self._thread = ThreadPoolExecutor(1, thread_name_prefix=self.name)
        await self._call(self._open, lasts_s=120)  # cameras take their time to start

    async def disconnect(self) -> None:
        if thread := self._thread:
            try:
                await self._call(self._release)
            except DeviceError:
                thread.submit(self._release)  # in case the library comes back to life
                raise
            finally:
                self._thread = None
                thread.shutdown(wait=False)

    async def _call(self, work: Callable[[], T], *, lasts_s: float = 0.0) -> T:
        if self._thread is None:
            raise DeviceError(self.name, "it is not connected")
        limit_s = lasts_s + self._timeout_s
        try:
            return await within(limit_s, asyncio.wrap_future(self._thread.submit(work)))
        except DeviceError:
            raise
        except TimeoutError:
            cause = f"time-out: no answer within {limit_s:g} s; check its power and cable"
            raise DeviceError(self.name, cause) from None
        except Exception as error:
            raise DeviceError(self.name, self._explain(error)) from error
