"""A RunEngine, an instrument and a catalog, wired together."""

import asyncio
import concurrent.futures
import logging
import secrets
from collections.abc import Awaitable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from bluesky import RunEngine
from bluesky.preprocessors import SupplementalData
from bluesky.utils import MsgGenerator
from databroker.queries import Key
from ophyd_async.core import Device

from analysis.callbacks import AnalysisCallback, Analyzed
from analysis.callbacks._output import provenance
from minflux_ophyd.app import _preprocessors
from minflux_ophyd.app._calibrations import (
    NEWEST,
    beams_for,
    calibrations_for,
    refusing_other_wavelengths,
)
from minflux_ophyd.app._instrument_file import InstrumentConfig, InstrumentSource, load_instrument
from minflux_ophyd.app._lock_watch import LockWatch
from minflux_ophyd.app._runs import DEFAULT_CATALOG, Runs
from minflux_ophyd.app._scanner_scales import ScannerScales
from minflux_ophyd.app._waiting import Waiting
from minflux_ophyd.app._wiring import build_microscope, simulated_parts
from minflux_ophyd.catalog._store import Store
from minflux_ophyd.devices._microscope import LightGuard, Microscope
from sim_devices import Sample, VirtualMicroscope, make_sample

logger = logging.getLogger(__name__)

T = TypeVar("T")


class Session(Runs):
    """What `open_session` yields.

    Attributes
    ----------
    RE
        The RunEngine. Its runs are stored, and analysed in the background.
    microscope
        The devices, which the plans take as their first argument.
    catalog
        The stored runs, for databroker's queries.
    analyses
        A future for the live analysis of each run, by uid.
    calibration
        "newest", None for the instrument file's values, or uids separated by commas.
    virtual
        The virtual microscope behind the twins. It knows the truth, so it is for scoring only.
    """

    def __init__(
        self,
        store: Store,
        config: InstrumentConfig,
        virtual: VirtualMicroscope,
        calibration: str | None,
    ) -> None:
        super().__init__(store)
        self.virtual, self.calibration = virtual, calibration
        self._config = config
        self._calibrations = self._find_calibrations()
        self._open_runs: list[str] = []
        analysis = AnalysisCallback(store, store.run_folder)
        self.analyses = analysis.outcomes
        self.microscope = build_microscope(config, virtual, self._run_folder)
        self._guard = LightGuard(self.microscope)
        self._scanner_scales = ScannerScales(self.microscope, config)

        self._waiting = Waiting()
        self.RE = RunEngine({"scan_id": self._last_scan_id()}, during_task=self._waiting)
        for callback in (self._follow_runs, analysis, store):
            self.RE.subscribe(callback)
        self.RE.loop.set_exception_handler(_unless_cancelled_at_a_pause)
        self.RE.preprocessors += [
            lambda plan: _preprocessors.with_landing(plan, self.microscope.loop),
            SupplementalData(baseline=_baseline_of(self.microscope)),
            lambda plan: _preprocessors.with_truth(plan, virtual, self._run_folder),
            LockWatch(self.RE, self.microscope.lock, self.microscope.clock, self._run_folder),
            lambda plan: _preprocessors.with_metadata(plan, self._metadata),
            lambda plan: _preprocessors.with_light_guard(plan, self._guard),
            self._with_calibrations,
        ]

    def __repr__(self) -> str:
        return f"<Session of {self.microscope.name!r}, catalog in {self._store.place}>"

    def run(self, plan: MsgGenerator, **metadata: Any) -> Analyzed:
        """Run a plan and wait for the analysis of its last run."""
        uids = self.RE(plan, **metadata)
        if not uids:
            raise ValueError("the plan opened no run: use session.RE(plan) for such a plan")
        return self.outcome(list(uids)[-1])

    def outcome(self, uid: str) -> Analyzed:
        """Wait for the live analysis of a run of this session. Raises what that raised."""
        if uid in self._open_runs:
            raise RuntimeError(f"run {uid[:8]} is still open: resume, stop or abort it first")
        future = self.analyses.get(uid)
        return future.result() if future else Analyzed(uid, None, {})

    def _in_loop(self, work: Awaitable[T]) -> T:
        async def awaited() -> T:
            return await work

        return asyncio.run_coroutine_threadsafe(awaited(), self.RE.loop).result()

    def _connect(self) -> None:
        for device in self.microscope.devices.values():
            if isinstance(device, Device):
                self._in_loop(device.connect())

    async def _engage_lock(self) -> None:
        await self.microscope.lock.set(True)

    def _close(self) -> None:
        try:
            if self.RE.state == "paused":
                self.RE.abort("the session was closed")
        finally:
            self._in_loop(self._shut_down())
            self.RE.loop.call_soon_threadsafe(self.RE.loop.stop)
            self.RE._th.join()
            self.RE.loop.run_until_complete(self.RE.loop.shutdown_default_executor())
            self.RE.loop.close()
        self._wait_for_analyses()

    async def _shut_down(self) -> None:
        await self._guard.stop()
        await self.microscope.lock.set(False)
        await self.microscope.loop.unstage()
        for laser in self.microscope.lasers.values():
            await laser.emission.set(False)

    def _wait_for_analyses(self) -> None:
        outcomes = self.analyses
        concurrent.futures.wait([outcomes[uid] for uid in outcomes if uid not in self._open_runs])

    def _with_calibrations(self, plan: MsgGenerator) -> MsgGenerator:
        if self.calibration == NEWEST:
            self._wait_for_analyses()  # the newest may be the scan that has just ended
        try:
            self._calibrations = self._find_calibrations()
        except ConnectionError as error:
            logger.warning("%s; the calibrations stay as they were", error)
        plan = refusing_other_wavelengths(plan, self._calibrations, self.calibration)
        return self._scanner_scales.before(plan, self._calibrations)

    def _find_calibrations(self) -> dict[str, dict[str, Any]]:
        simulated = simulated_parts(self._config)
        return calibrations_for(self.catalog, self._config, simulated, self.calibration)

    def _follow_runs(self, name: str, doc: dict[str, Any]) -> None:
        if name == "start":
            self._open_runs.append(doc["uid"])
        elif name == "stop":
            self._open_runs.remove(doc["run_start"])

    def _run_folder(self) -> Path:
        if not self._open_runs:
            raise RuntimeError("the loop records only while a run is open")
        return self._store.run_folder(self._open_runs[-1])

    def _last_scan_id(self) -> int:
        last = self.catalog.search(Key("purpose") == "measurement").values().tail(1)
        return last[0].start.get("scan_id", 0) if last else 0

    def _metadata(self) -> dict[str, Any]:
        sample = self.virtual.sample
        return provenance() | {
            "purpose": "measurement",
            "instrument": self._config.name,
            "instrument_config": self._config.model_dump(mode="json", exclude={"simulation"}),
            "simulated_parts": simulated_parts(self._config),
            "beams": beams_for(self._config, self._calibrations),
            "calibrations": {what: start["uid"] for what, start in self._calibrations.items()},
            "sample": sample.name,
            "simulation": {
                "seed": self.virtual.seed,
                "sample": sample.settings,
                "instrument": self._config.simulation.model_dump(mode="json"),
            },
        }


def _baseline_of(microscope: Microscope) -> list[Any]:
    # The camera's image is no setting, and reading the loop itself would collect its records.
    devices = [d for name, d in microscope.devices.items() if name not in ("camera", "loop")]
    return [*devices, microscope.loop.lost_cycles]


def _unless_cancelled_at_a_pause(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    # bluesky cancels a status's future at a pause, and later sets it all the same.
    is_invalid = isinstance(context.get("exception"), asyncio.InvalidStateError)
    if not (is_invalid and "_status_object_completed" in context["message"]):
        loop.default_exception_handler(context)


@contextmanager
def open_session(
    catalog: str | PathLike[str] | Store = DEFAULT_CATALOG,
    *,
    instrument: InstrumentSource = None,
    sample: str | Sample = "origami-6nm",
    sample_settings: Mapping[str, Any] | None = None,
    seed: int | None = None,
    calibration: str | None = NEWEST,
    lock: bool | None = None,
) -> Iterator[Session]:
    """Open an instrument and a catalog. On leaving, the light is off and all analyses are done.

    Parameters
    ----------
    catalog
        The folder of the runs. It is made if it is not there.
    instrument
        A TOML file, or a dict of the same shape. The default is the simulated instrument.
    sample, sample_settings, seed
        What the twins see. Without a seed one is drawn, and recorded in each run.
    calibration
        "newest", None for the instrument file's values, or uids separated by commas.
    lock
        Whether to engage the system lock. None leaves it to the instrument file.

    Examples
    --------
    >>> with open_session("minflux-catalog", sample="origami-6nm", seed=1) as session:
    ...     outcome = session.run(plans.origami_imaging(session.microscope))
    """
    config = load_instrument(instrument)
    seed = secrets.randbelow(2**31) if seed is None else seed
    if not isinstance(seed, int) or not 0 <= seed < 2**53:
        raise ValueError(f"seed = {seed!r} must be a whole number from 0 to 2**53")
    if isinstance(sample, str):
        sample = make_sample(sample, seed=seed, **(sample_settings or {}))
    elif sample_settings:
        raise ValueError("sample_settings go with the name of a sample, not with a Sample")
    virtual = VirtualMicroscope(config, config.simulation, sample, seed=seed)
    with ExitStack() as stack:
        store = (
            catalog if isinstance(catalog, Store) else stack.enter_context(closing(Store(catalog)))
        )
        store.require_writable()
        session = Session(store, config, virtual, calibration)
        stack.callback(session._close)
        session._connect()
        if config.lock.engaged if lock is None else lock:
            session._in_loop(session._engage_lock())
        yield session
