"""The paper's measurements through the real drivers, scored against the simulator's truth."""

import numpy as np
import pytest
from origami_scoring import image, score

import plans
from minflux_ophyd.app.reproduce._track_errors import tracking_error_nm


@pytest.mark.parametrize(
    ("sample", "precision_nm"),
    [("origami-6nm", 1.2), pytest.param("origami-11nm", 2.1, marks=pytest.mark.slow)],
)
def test_origami_imaging(new_session, sample, precision_nm):
    session = new_session(instrument="emulated", sample=sample)
    outcome = image(session)
    assert outcome.results["domains"] == 9
    assert outcome.results["precision_nm"] <= precision_nm
    assert score(session, outcome)["centre_nm"] < 1
    start = session.catalog[outcome.uid].start
    assert start["instrument_config"]["emulated"]
    assert {"loop", "stage", "laser_642", "camera"} <= set(start["simulated_parts"])


def test_psf_scan_under_the_system_lock(new_session):
    file = {"base": "emulated", "lock": {"engaged": True}, "simulation": {"drift_nm_s": (1, 0, 0)}}
    session = new_session(instrument=file, sample="bead")
    virtual = session.virtual
    found = session.run(plans.psf_scan(session.microscope)).results
    assert found["fwhm_nm"] == pytest.approx(360 * (1 + virtual.errors.size_error), rel=0.02)
    assert found["zero"] == pytest.approx(virtual.errors.zero, abs=4 * found["zero_uncertainty"])
    assert found["zero_uncertainty"] < 0.0004
    assert virtual.world["drift"][0] > 20
    assert np.abs(virtual.sample_shift_nm()).max() < 3


@pytest.mark.parametrize("tracks", [30, pytest.param(200, marks=pytest.mark.slow)])
def test_tracking(new_session, tracks):
    session = new_session(instrument="emulated", sample="ecoli")
    outcome = session.run(plans.tracking(session.microscope, tracks=tracks))
    error_nm = tracking_error_nm(session, outcome.uid, session.table(outcome.uid))
    assert error_nm < 48
    assert outcome.results["sigma_nm"] == pytest.approx(error_nm, rel=0.15)
    assert outcome.results["lost_cycles"] == 0
    if tracks == 200:
        assert outcome.results["d_um2_s"] == pytest.approx(0.1, rel=0.1)
