"""The twins' clock. It moves only when someone waits on it, so a seed fixes all that happens."""

import contextvars
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import anyio

_REAL_TIME_STEP_S = 0.02
_in_job = contextvars.ContextVar("in_job", default=False)


@dataclass(eq=False)
class _Job:
    work: Callable[[], Awaitable[None]]
    period_s: float
    due_s: float


class VirtualClock:
    """A `Clock` over a simulation that `advance(until_s)` moves on and `now_s()` reads."""

    def __init__(
        self, now_s: Callable[[], float], advance: Callable[[float], None], *, real_time: bool
    ) -> None:
        self.now_s, self._advance, self.real_time = now_s, advance, real_time
        self._jobs: list[_Job] = []
        self.turn = anyio.Lock()
        self._wall_minus_virtual_s = 0.0

    def every(self, period_s: float, job: Callable[[], Awaitable[None]]) -> Callable[[], None]:
        """Run `job` whenever a period has passed. Time stands still while it runs."""
        entry = _Job(job, period_s, self.now_s() + period_s)
        self._jobs.append(entry)
        return lambda: self._jobs.remove(entry)

    async def sleep(self, duration_s: float) -> None:
        if not _in_job.get():
            async with self.turn:
                await self.run_for(duration_s)

    async def run_for(self, duration_s: float) -> None:
        """Move time on, for the one who holds `turn`."""
        until_s = self.now_s() + duration_s
        while self.now_s() < until_s:
            next_s = min([until_s, *(job.due_s for job in self._jobs)])
            if self.real_time:
                next_s = min(next_s, self.now_s() + _REAL_TIME_STEP_S)
                await self._wait_for_wall(next_s)
            self._advance(next_s)
            await self._run_due_jobs()

    async def _wait_for_wall(self, virtual_s: float) -> None:
        # Time spent at the prompt is not made up for.
        behind_s = time.monotonic() - (self.now_s() + self._wall_minus_virtual_s)
        if behind_s > 0.5:
            self._wall_minus_virtual_s += behind_s
        await anyio.sleep(max(virtual_s + self._wall_minus_virtual_s - time.monotonic(), 0))

    async def _run_due_jobs(self) -> None:
        for job in [job for job in self._jobs if job.due_s <= self.now_s()]:
            job.due_s += job.period_s
            token = _in_job.set(True)
            try:
                await job.work()
            finally:
                _in_job.reset(token)
