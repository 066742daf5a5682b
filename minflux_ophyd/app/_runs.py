"""What can be done with stored runs, with no instrument."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from analysis.callbacks import Analyzed
from analysis.callbacks._analyses import analysis_named
from analysis.callbacks._callback import analyze_run
from analysis.callbacks._output import Output
from analysis.callbacks._run import RunView
from analysis.formats._read import read_localizations
from analysis.formats._write import write_localizations
from minflux_ophyd.app._lookup import find_run, last_analysis
from minflux_ophyd.catalog._store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_CATALOG = "minflux-catalog"


class Runs:
    """A run is named by its uid, by the start of that, or by -1 for the last raw run."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.catalog = store.catalog

    def _view(self, run: Any) -> RunView:
        return RunView.of(self._store.documents(run.start["uid"]))

    def analyze(self, uid: str | int = -1, **parameters: Any) -> Analyzed:
        """Analyse a stored run again, with `parameters` changed, into a new derived run."""
        view = self._view(find_run(self.catalog, uid))
        return analyze_run(view, self._store, self._store.run_folder, parameters)

    def _derived(self, uid: str | int) -> RunView:
        run = find_run(self.catalog, uid)
        if (derived := last_analysis(self.catalog, run)) is None:
            derived = find_run(self.catalog, str(self.analyze(run.start["uid"]).analysis_uid))
        return self._view(derived)

    def table(self, uid: str | int = -1, name: str = "primary") -> pd.DataFrame:
        """A table of a run's newest analysis. The primary one holds the localizations."""
        derived = self._derived(uid)
        if not derived.has(name):
            raise LookupError(f"there is no table {name!r}, only {derived.stream_names()}")
        return derived.table(name)

    def figure(self, uid: str | int = -1) -> "Figure":
        """The picture of a run's newest analysis."""
        derived = self._derived(uid)
        return analysis_named(derived.start["analysis"]["name"]).figure(derived)

    def summary(self, outcome: Analyzed) -> dict[str, Any]:
        """The results of an analysis, and the path of its picture, which this draws."""
        summary: dict[str, Any] = {"uid": outcome.uid, "analysis_uid": outcome.analysis_uid}
        summary |= {"results": outcome.results}
        if outcome.analysis_uid:
            name = self._derived(outcome.analysis_uid).start["analysis"]["name"]
            path = self._store.folder / "pictures" / f"{name}-{outcome.analysis_uid[:8]}.png"
            path.parent.mkdir(exist_ok=True)
            self.figure(outcome.analysis_uid).savefig(path)
            summary["picture"] = str(path)
        return summary

    def export(
        self,
        uid: str | int,
        path: str | PathLike[str],
        *,
        table: str = "primary",
        overwrite: bool = False,
    ) -> dict[str, Any]:
        """Write a table of a run's newest analysis, in the format that the suffix names."""
        derived = self._derived(uid).start
        rows = self.table(derived["uid"], table)
        write_localizations(rows, Path(path).expanduser(), overwrite=overwrite)
        uids = {"uid": derived["parent_uid"], "analysis_uid": derived["uid"]}
        return uids | {"results": {"rows": len(rows)}, "file": str(path)}

    def import_file(self, path: str | PathLike[str]) -> str:
        """Store a file's localizations as a run, and return its uid."""
        path = Path(path).expanduser()
        return self.store_localizations(read_localizations(path), file=path.name)

    def store_localizations(self, table: pd.DataFrame, **metadata: Any) -> str:
        """Store a table like that of `read_localizations` as a run, and return its uid."""
        output = Output(self._store.run_folder)
        output.append("primary", table)
        tags = {"purpose": "import", "plan_name": "import", "analysis": {"name": "localizations"}}
        for name, document in output.documents(tags | {"source": table.attrs} | metadata):
            self._store(name, document)
        return output.uid
