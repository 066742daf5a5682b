"""Our devices in bluesky's own plans."""

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.utils import FailedStatus

from sim_devices import Dye, Sample

BEAD = Sample(np.array([[300.0, 0.0]]), Dye(brightness_hz=7e6))


@pytest.fixture(scope="module")
def session(opened_session):
    with opened_session(sample=BEAD) as session:
        yield session


def lit(laser, plan, shape="gaussian"):
    yield from bps.mv(laser.power_mw, 0.005, laser.emission, True, laser.shape, shape)
    yield from bps.mv(laser.gate, True)
    return (yield from plan)


def primary_of(session, plan):
    (uid,) = session.RE(plan)
    return session.catalog[uid].primary.read()


@pytest.mark.parametrize(
    ("device", "start_nm", "bead_at_nm"), [("mirror", 0, 300), ("stage", -600, -300)]
)
def test_a_scan_finds_the_bead_where_it_is(session, device, start_nm, bead_at_nm):
    microscope = session.microscope
    axis = getattr(microscope, device).x
    scan = bp.scan([microscope.apd1], axis, start_nm, start_nm + 600, 13)
    table = primary_of(session, lit(microscope.laser_642, scan))
    session.RE(bps.mv(axis, 0))
    centroid_nm = np.average(table[axis.name], weights=table["apd1-counts"])
    assert centroid_nm == pytest.approx(bead_at_nm, abs=10)


def test_a_flip_mirror_in_the_wrong_position_leaves_dark_counts(session):
    microscope = session.microscope
    session.RE(bps.mv(microscope.mirror.x, 300, microscope.apd2.exposure_s, 1.0))
    rates_hz = {}
    for position in ("apd2", "apd1"):
        session.RE(bps.mv(microscope.apd_flip, position))
        table = primary_of(session, lit(microscope.laser_642, bp.count([microscope.apd2])))
        rates_hz[position] = table["apd2-rate_hz"].item()
    session.RE(bps.mv(microscope.mirror.x, 0))
    assert rates_hz["apd2"] > 200e3
    assert rates_hz["apd1"] == pytest.approx(250, abs=4 * np.sqrt(250))


def test_the_camera_sees_the_bead_along_its_columns(session):
    microscope = session.microscope

    def snap():
        yield from bps.mv(microscope.camera_flip, "camera", microscope.laser_642.power_mw, 1.0)
        yield from bps.mv(microscope.laser_642.emission, True)
        yield from bps.mv(microscope.laser_642.shape, "widefield")
        yield from bps.mv(microscope.laser_642.gate, True)
        yield from bp.count([microscope.camera])
        yield from bps.mv(microscope.laser_642.gate, False)
        yield from bps.mv(microscope.camera_flip, "apd")

    image = primary_of(session, snap())["camera-image"].values[0]
    row, column = np.unravel_index(image.argmax(), image.shape)
    assert (column, row) == pytest.approx((99.5 + 3, 99.5), abs=0.6)


def test_the_baseline_holds_the_devices_before_and_after(session):
    microscope = session.microscope
    (uid,) = session.RE(bp.scan([], microscope.stage.z, 0, 250, 2))
    session.RE(bps.mv(microscope.stage.z, 0))
    baseline = session.catalog[uid].baseline.read()
    assert baseline["stage-z"].values.tolist() == [0, 250]
    expected = {"eod-fast-x", "eod-slow-y", "mirror-x", "laser_405-power_mw", "apd_flip-position"}
    assert expected <= set(baseline)


@pytest.mark.parametrize("value", [1e6, -1e6, np.nan, np.inf, "far"])
def test_a_move_beyond_the_limits_is_refused_and_nothing_moves(session, value):
    before = session.virtual.codes.copy(), session.virtual.world["stage"].copy()
    microscope = session.microscope
    for axis in (microscope.eod.fast.x, microscope.mirror.y, microscope.stage.x):
        with pytest.raises((ValueError, FailedStatus), match=f"{axis.name}.*allowed"):
            session.RE(bps.mv(axis, value))
    np.testing.assert_array_equal(session.virtual.codes, before[0])
    np.testing.assert_array_equal(session.virtual.world["stage"], before[1])


def test_a_gate_that_a_plan_left_open_is_closed(session):
    seen = []

    def leave_open():
        yield from lit(session.microscope.laser_560, bps.null())
        seen.append(session.virtual.light_is_on())

    session.RE(leave_open())
    assert [*seen, session.virtual.light_is_on()] == [True, False]


def test_a_device_shows_what_it_allows(session):
    microscope = session.microscope
    assert "stage-z: ±5000 nm" in repr(microscope.stage)
    assert "eod-slow-y: ±2000 nm" in repr(microscope.eod)
    assert "up to 1 mW as gaussian, widefield" in repr(microscope.laser_405)
    assert "'apd' or 'camera'" in repr(microscope.camera_flip)
