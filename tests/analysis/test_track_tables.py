import io

import numpy as np
import pandas as pd
import pytest
from tracking_simulation import noisy_walk

from analysis import read_localizations
from analysis._tracks import analyze_tracks, is_moving, summarize_tracks
from analysis.plots._tracks import plot_tracks

AXES = ["x_nm", "y_nm", "z_nm"]


def table_of(rng, lengths, d_um2_s=0.3, axes=2):
    parts = []
    for trace, length in enumerate(lengths):
        t_s = np.cumsum(100e-6 + rng.exponential(80e-6, length))
        walk_nm = noisy_walk(rng, t_s, d_um2_s, 15, axes)
        parts.append(pd.DataFrame(walk_nm, columns=AXES[:axes]).assign(trace=10 * trace, t_s=t_s))
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("axes", [2, 3])
def test_shuffled_uneven_tracks_with_gaps_and_short_ones(axes):
    rng = np.random.default_rng(0)
    table = table_of(rng, [1, 3, 50, *[1500] * 20], axes=axes)
    table.loc[(table.trace == 20) | (rng.random(len(table)) < 0.1), "y_nm"] = np.nan
    table = table.sample(frac=1, random_state=0)
    tracks, windows = analyze_tracks(table)

    assert list(tracks.flag) == ["too short"] * 3 + [""] * 20
    assert tracks.d_um2_s[:3].isna().all()
    assert tracks.localizations.sum() == table.y_nm.count()
    results = summarize_tracks(tracks)
    assert (results["tracks"], results["rejected_tracks"]) == (20, 3)
    for found in (results["d_um2_s"], results["d_olsf_um2_s"], windows.d_um2_s.mean()):
        assert found == pytest.approx(0.3, rel=0.07)
    assert results["sigma_nm"] == pytest.approx(15, rel=0.03)
    assert is_moving(tracks)
    figure = plot_tracks(table, tracks, windows)
    assert figure.get_suptitle().startswith("20 tracks, mean D = 0.")
    figure.savefig(io.BytesIO(), dpi=30)


def test_a_still_sample_is_not_moving():
    assert not is_moving(analyze_tracks(table_of(np.random.default_rng(1), [60] * 50, 0)).tracks)


def test_repeated_times_suggest_a_missing_trace_column():
    table = table_of(np.random.default_rng(2), [9])
    with pytest.raises(ValueError, match=r"trace 0: t_s repeats.*trace column is missing"):
        analyze_tracks(pd.concat([table, table]))
    with pytest.raises(ValueError, match=r"lack the columns \['trace'\]"):
        analyze_tracks(table.drop(columns="trace"))
    with pytest.raises(ValueError, match="did you mean 'window_s'"):
        analyze_tracks(table, windows=1)


def test_no_rows_give_empty_tables_and_a_picture_that_says_so():
    table = table_of(np.random.default_rng(3), [9])
    empty = analyze_tracks(table[:0])
    assert empty.tracks.dtypes.equals(analyze_tracks(table).tracks.dtypes)
    assert summarize_tracks(empty.tracks)["tracks"] == 0
    assert "No track to fit" in plot_tracks(table[:0], *empty).texts[-1].get_text()


def test_the_public_abberior_tracks(public_data):
    table = read_localizations(public_data / "abberior" / "2D_Tracking.npy.zip")
    tracks = analyze_tracks(table).tracks
    fitted = tracks[tracks.d_um2_s.notna()]
    assert (len(table), len(fitted), fitted.localizations.median()) == (38_105, 51, 501)
    traces = table[table.trace.isin(fitted.trace)].groupby("trace")
    assert traces[AXES[:2]].std().median().tolist() == pytest.approx([49.910, 53.980], abs=1e-3)
    assert traces.t_s.diff().median() == pytest.approx(0.1522e-3, abs=1e-7)
    # The truth is unknown, so the two methods check each other.
    long = fitted[(fitted.localizations > 500) & (fitted.flag == "")]
    assert (long.d_um2_s / long.d_olsf_um2_s).median() == pytest.approx(1, abs=0.25)
    assert np.corrcoef(long.d_um2_s, long.d_olsf_um2_s)[0, 1] > 0.9
