"""The twin's ground truth, as streams of a run. Only tests and scoring read them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from analysis.formats._streams import RowFile, describe_rows
from sim_devices._kernel import TRUTH
from sim_devices._microscope import VirtualMicroscope

SITE = np.dtype([("emitter", "<i4"), ("x_nm", "<f8"), ("y_nm", "<f8"), ("z_nm", "<f8")])


class TruthStream:
    """A file of truth that a run can declare under `name` and collect."""

    def __init__(self, folder: Path, name: str, dtype: np.dtype[np.void]) -> None:
        self.name = name
        self.file = RowFile(folder / f"{name}.npy", dtype, name)

    def describe_collect(self) -> dict[str, Any]:
        return describe_rows(self.name, self.file.dtype, "twin://")

    def get_index(self) -> int:
        return self.file.rows

    def collect_asset_docs(self, index: int | None = None) -> Iterator[tuple[str, Any]]:
        return self.file.new_documents()


def record_truth(microscope: VirtualMicroscope, folder: Path) -> list[TruthStream]:
    """Start the streams `truth`, by cycle, and `truth_sites`, where the emitters are now."""
    cycles, sites = TruthStream(folder, "truth", TRUTH), TruthStream(folder, "truth_sites", SITE)
    position_nm = microscope.emitters["position"] + microscope.sample_shift_nm()
    sites.file.append(np.rec.fromarrays([np.arange(len(position_nm)), *position_nm.T], dtype=SITE))
    microscope.on_truth = cycles.file.append
    return [cycles, sites]
