"""Which calibrations a run uses. They are runs in the catalog, tagged `calibration`."""

from typing import Any

from databroker.queries import Key

from minflux_ophyd.app._instrument_file import InstrumentConfig
from minflux_ophyd.app._lookup import find_run

NEWEST = "newest"


def calibrations_for(
    catalog: Any, config: InstrumentConfig, simulated: list[str], choice: str | None
) -> dict[str, dict[str, Any]]:
    """The start documents of the calibrations to use, by what each `calibrates`.

    `choice` is "newest", None for the instrument file's values, or uids separated by commas.
    """
    if choice is None:
        return {}
    if choice == NEWEST:
        found = catalog.search(Key("purpose") == "calibration")
        found = found.search(Key("instrument") == config.name)
        starts = [run.start for run in found.values()]
        # A twin's calibration must never reach real hardware, nor the other way round.
        starts = [start for start in starts if start["simulated_parts"] == simulated]
    else:
        starts = [_calibration(catalog, uid.strip()) for uid in choice.split(",")]
    return {start["results"]["calibrates"]: start for start in starts}


def _calibration(catalog: Any, uid: str) -> dict[str, Any]:
    """The calibration with this uid, or the last one made from the scan with this uid."""
    start = find_run(catalog, uid).start
    if start.get("purpose") == "calibration":
        return start
    derived = catalog.search(Key("parent_uid") == start["uid"])
    if made := derived.search(Key("purpose") == "calibration").values().tail(1):
        return made[0].start
    raise ValueError(f"run {uid} of {start.get('plan_name')!r} is not a calibration")


def beams_for(
    config: InstrumentConfig, calibrations: dict[str, dict[str, Any]]
) -> dict[str, dict[str, Any]]:
    """The model of each beam, and the uid of the calibration that it comes from."""
    beams: dict[str, dict[str, Any]] = {}
    for laser in config.lasers.values():
        for shape, beam in laser.beams.items():
            name = laser.beam_name(shape)
            nominal = beam.model(shape).to_dict()
            beams[name] = {"model": nominal, "nominal": nominal, "calibration_uid": None}
            if start := calibrations.get(name):
                beams[name] |= {"model": start["results"]["beam"], "calibration_uid": start["uid"]}
    return beams
