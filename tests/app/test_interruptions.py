"""However a plan is interrupted, the light goes off and every recorded cycle is kept."""

import signal
import threading

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted

import plans


def interrupt_in_flight(session, interrupt):
    """Call `interrupt` once, from another thread, when the first records have been stored."""
    threads = []

    def on_datum(name, doc):
        if not threads:
            threads.append(threading.Thread(target=interrupt))
            threads[0].start()

    session.RE.subscribe(on_datum, "stream_datum")
    uids = []
    session.RE.subscribe(lambda _, start: uids.append(start["uid"]), "start")
    with pytest.raises(RunEngineInterrupted):
        session.RE(plans.origami_imaging(session.microscope, duration_s=600.0, events=10**6))
    threads[0].join()
    return uids[0]


@pytest.fixture
def session(new_session):
    # Its dyes never bleach, so the plan lasts until it is interrupted.
    return new_session(sample_settings={"bleach_photons": 1e12})


def assert_dark_and_whole(session, uid):
    assert not session.virtual.light_is_on()
    ran = int(session.virtual.flight.state["cycle"][0])
    cycles = session.catalog[uid].primary.read(["cycle"])["cycle"].values
    assert ran > 0
    np.testing.assert_array_equal(cycles, np.arange(ran))


@pytest.mark.parametrize(
    ("ending", "status"), [("abort", "abort"), ("stop", "success"), ("halt", "abort")]
)
def test_pause_then_end(session, ending, status):
    uid = interrupt_in_flight(session, session.RE.request_pause)
    assert session.RE.state == "paused"
    assert not session.virtual.light_is_on()
    getattr(session.RE, ending)()
    assert session.catalog[uid].stop["exit_status"] == status
    assert_dark_and_whole(session, uid)


def test_abort_in_mid_flight(session):
    uid = interrupt_in_flight(session, session.RE.abort)
    assert_dark_and_whole(session, uid)


def test_ctrl_c(session):
    uid = interrupt_in_flight(session, lambda: signal.raise_signal(signal.SIGINT))
    assert not session.virtual.light_is_on()
    session.RE.abort()
    assert_dark_and_whole(session, uid)


def test_resume_goes_on_where_it_paused(session):
    uid = interrupt_in_flight(session, session.RE.request_pause)
    paused_at = int(session.virtual.flight.state["cycle"][0])

    def stop_further_on(name, doc):
        if doc["indices"]["stop"] > paused_at + 1000 and not stopper.ident:
            stopper.start()

    stopper = threading.Thread(target=session.RE.abort)
    session.RE.subscribe(stop_further_on, "stream_datum")
    with pytest.raises(RunEngineInterrupted):
        session.RE.resume()
    stopper.join()
    assert session.virtual.flight.state["cycle"][0] > paused_at + 1000
    assert_dark_and_whole(session, uid)
