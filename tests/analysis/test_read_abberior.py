import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from analysis._precision import precision_summary, trace_precision
from analysis.formats._read import read_localizations


def export(rows=4, slots=3, z_m=0.0):
    slot = [("loc", "f8", 3), ("cfr", "f8"), ("efc", "f8"), ("eco", "i4")]
    table = np.zeros(rows, [("itr", slot, (slots,)), ("tim", "f8"), ("tid", "i4"), ("vld", "?")])
    table["itr"]["loc"][:, -1] = [1e-6, -2e-6, z_m]
    table["itr"]["cfr"], table["itr"]["efc"] = -(2.0**-15), np.nan
    table["tim"], table["tid"], table["vld"] = np.arange(rows), 7, True
    return table


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read_bytes(content, name="data.npy"):
        (tmp_path / name).write_bytes(content)
        return read_localizations(str(tmp_path / name))

    return read_bytes


def test_public_2d_imaging(public_data):
    table = read_localizations(public_data / "abberior/2D_ValidOnly.npy.zip")
    assert list(table)[:4] == ["trace", "t_s", "x_nm", "y_nm"]
    assert table.x_nm.agg(["min", "max"]).round(3).tolist() == [1647.611, 5677.045]
    assert table.y_nm.agg(["min", "max"]).round(3).tolist() == [-15659.235, -11623.819]
    summary = precision_summary(table)
    assert (summary["localizations"], summary["traces"], summary["dimensions"]) == (12580, 1250, 2)
    assert [summary["sigma_x_nm"], summary["sigma_y_nm"]] == pytest.approx([3.175, 2.577], abs=5e-4)


def test_public_3d_imaging(public_data):
    table = read_localizations(public_data / "abberior/3D_ValidOnly.npy.zip")
    summary = precision_summary(table)
    assert (summary["localizations"], summary["traces"]) == (5812, 527)
    sigma_nm = [summary[f"sigma_{axis}_nm"] for axis in "xyz"]
    assert sigma_nm == pytest.approx([6.253, 5.919, 5.768], abs=5e-4)
    assert table.cfr.notna().all()  # from iteration 6, since the last one does not measure it


def test_public_tracking(public_data):
    table = read_localizations(public_data / "abberior/2D_Tracking.npy.zip")
    traces = trace_precision(table, min_localizations=4)
    assert (len(table), len(traces), traces.localizations.median()) == (38105, 51, 501)
    assert traces[["sigma_x_nm", "sigma_y_nm"]].median().round(3).tolist() == [49.910, 53.980]
    assert table.cfr.notna().sum() == table.trace.nunique()  # only a trace's first row has one


def test_rejected_rows_and_missing_positions_are_dropped_and_counted(read):
    rows = export(5)
    rows["vld"][1] = False
    rows["itr"]["loc"][3, -1] = np.nan
    table = read(npy(rows))
    assert table.t_s.tolist() == [0, 2, 4]
    assert table.attrs["rejected_rows"] == 2
    assert table.loc[0, ["x_nm", "y_nm"]].tolist() == pytest.approx([1000, -2000])
    assert table.cfr.isna().all()


@pytest.mark.parametrize("slots", [1, 5])
def test_z_decides_the_dimension(read, slots):
    assert "z_nm" not in read(npy(export(slots=slots, z_m=2.84e-13)))
    assert read(npy(export(slots=slots, z_m=-4e-8))).z_nm[0] == pytest.approx(-40)


def test_zip_from_macos_under_any_name(read):
    content = npy(export())
    archive = zipped({"folder/DATA.NPY": content, "__MACOSX/folder/._DATA.NPY": b"junk"})
    pd.testing.assert_frame_equal(read(archive, "Messung µ 1.ZIP"), read(content))


def in_nm():
    rows = export()
    rows["itr"]["loc"] *= 1e9
    return rows


BAD_FILES = {
    "is empty": b"",
    "not an Abberior": b"x,y\n1,2\n",
    "never loaded": npy(np.array([{}], dtype=object)),
    r"shape \(3, 4\)": npy(np.zeros((3, 4))),
    "flat layout": npy(np.zeros(2, [("itr", "i4"), ("fnl", "?")])),
    "lacks the fields tim, vld": npy(export()[["itr", "tid"]]),
    "none of its 0 rows": npy(export(0)),
    "not in metres": npy(in_nm()),
    "cut short, with": npy(export())[:-10],
    "header is damaged": npy(export())[:40],
    "archive is damaged": zipped({"a.npy": npy(export())})[:-30],
    "holds 2": zipped({"a.npy": b"", "b.npy": b""}),
    "holds 0": zipped({}),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_bad_files_are_named_with_the_cause(read, message):
    with pytest.raises(ValueError, match=rf"cannot read .*data\.npy: .*{message}"):
        read(BAD_FILES[message])


def test_other_things_that_users_name(read, tmp_path):
    with pytest.raises(ValueError, match="export the MINFLUX data"):
        read(b"OMAS_BF\n", "a.msr")
    with pytest.raises(ValueError, match="not a file"):
        read_localizations(tmp_path)
    with pytest.raises(FileNotFoundError, match="absent"):
        read_localizations(tmp_path / "absent.npy")


def test_a_file_cut_anywhere_gives_a_message(read):
    for content in (npy(export()), zipped({"a.npy": npy(export())})):
        for length in range(0, len(content), 7):
            with pytest.raises(ValueError, match="cannot read"):
                read(content[:length])
