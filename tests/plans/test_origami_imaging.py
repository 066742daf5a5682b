import io

import numpy as np
import pandas as pd
import pytest
from origami_scoring import XY, image, score
from origami_traces import centre_errors_nm

from plans._stubs import NoEmitterError

TARGET_NM = {"origami-6nm": 1.2, "origami-11nm": 2.1}


def meets_the_target(session, outcome):
    results = outcome.results
    return (
        results["domains"] == 9
        and score(session, outcome)["centre_nm"] <= 1
        and results["precision_nm"] <= TARGET_NM[session.virtual.sample.name]
    )


@pytest.mark.parametrize("sample", TARGET_NM)
def test_nine_domains_with_the_precision_that_is_stated(new_session, sample):
    session = new_session(sample=sample)
    outcome = image(session)
    assert meets_the_target(session, outcome)
    assert outcome.results["precision_nm"] == pytest.approx(outcome.results["crb_nm"], rel=0.1)
    error_nm = score(session, outcome)["error_nm"]
    assert outcome.results["precision_nm"] == pytest.approx(error_nm, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("sample", TARGET_NM)
def test_nine_of_ten_seeds(opened_session, sample):
    passed, ratios = [], []
    for seed in range(10):
        with opened_session(sample=sample, seed=seed) as session:
            outcome = image(session)
            passed.append(meets_the_target(session, outcome))
            ratios.append(score(session, outcome)["error_nm"] / outcome.results["precision_nm"])
    assert sum(passed) >= 9
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)


@pytest.fixture(scope="module")
def two(opened_session):
    with opened_session(sample_settings={"origamis": 2}) as session:
        yield session, image(session, events=200)


def test_each_spot_is_imaged_where_it_is_in_the_sample(two):
    session, outcome = two
    assert (outcome.results["spots"], outcome.results["domains"]) == (2, 18)
    grids_nm = session.virtual.sample.sites_nm[:, :2].reshape(2, 9, 2)
    seen = set()
    for _, domains in session.table(outcome.analysis_uid, "domains").groupby("spot"):
        distance_nm = np.linalg.norm(grids_nm.mean(axis=1) - domains[XY].mean().to_numpy(), axis=1)
        seen.add(distance_nm.argmin())
        # The uncalibrated mirror is off by under 1 % of at most 4 µm.
        assert distance_nm.min() < 40
        assert centre_errors_nm(domains, grids_nm[distance_nm.argmin()]).max() < 1
    assert seen == {0, 1}


def test_a_trace_is_one_event_of_one_spot(two):
    session, outcome = two
    points, events = (session.table(outcome.analysis_uid, name) for name in ("primary", "events"))
    assert events.event.tolist() == list(range(outcome.results["events"]))
    own = events.iloc[points.trace].reset_index()
    assert points.spot.equals(own.spot)
    assert ((points.t_s - own.t_s).abs() <= own.duration_s / 2).all()
    assert np.abs(points[XY] - own[XY]).to_numpy().max() < 5
    assert points.rate_hz.mean() == pytest.approx((own.photons / own.duration_s).mean(), rel=0.02)


def test_replay_gives_the_live_result(two):
    session, live = two
    again = session.analyze(live.uid)
    assert again.results == live.results
    for name in ("primary", "events", "domains", "drift", "profile", "spots"):
        tables = [session.table(outcome.analysis_uid, name) for outcome in (live, again)]
        pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_a_filter_describes_the_domains_by_what_is_left(two):
    session, live = two
    spot = session.table(live.analysis_uid).query("spot == 0")
    until_s = spot.t_s.median()
    filtered = session.analyze(live.uid, max_t_s=until_s)
    domains = session.table(filtered.analysis_uid, "domains")
    assert filtered.results["domains"] == len(domains) == 9
    kept = spot[(spot.t_s <= until_s) & ~spot.stray].groupby("domain")
    assert domains.localizations.tolist() == kept.size().tolist()
    assert domains[XY].to_numpy() == pytest.approx(kept[XY].mean().to_numpy())
    assert len(session.figure(filtered.analysis_uid).subfigs) == 1


def test_the_picture_has_a_row_for_each_spot(two):
    session, outcome = two
    figure = session.figure(outcome.analysis_uid)
    figure.savefig(io.BytesIO())
    assert [" 9 domains" in row.get_suptitle() for row in figure.subfigs] == [True, True]


def test_an_empty_field_ends_the_run_with_that_reason(new_session):
    session = new_session(sample_settings={"origamis": 0})
    with pytest.raises(NoEmitterError):
        image(session)
    assert "no emitter" in session.catalog[-1].stop["reason"]
    assert not session.virtual.light_is_on()


def test_too_short_a_recording_gives_a_reason_and_no_number(new_session):
    session = new_session()
    outcome = image(session, duration_s=0.01)
    assert outcome.results["reason"]
    assert (outcome.results["domains"], outcome.results["precision_nm"]) == (0, None)
    assert session.table(outcome.uid).empty
    assert outcome.results["reason"] in session.figure(outcome.uid).texts[-1].get_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"diameter_nm": -5}, "diameter_nm = -5"),
        ({"power_mw": 50}, "power_mw"),
        ({"gate_s": 1e-4}, "too short"),
        ({"detector": "apd9"}, "apd9"),
    ],
)
def test_bad_arguments_open_no_run(two, arguments, message):
    session, _ = two
    runs = len(session.catalog)
    with pytest.raises(ValueError, match=message):
        image(session, **arguments)
    assert len(session.catalog) == runs
