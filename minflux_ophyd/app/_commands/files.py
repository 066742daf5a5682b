"""Files that come in and go out."""

from pathlib import Path
from typing import Annotated

import typer

from minflux_ophyd.app._commands import (
    CATALOG,
    TAKES_UID,
    Catalog,
    Json,
    Uid,
    app,
    stored_runs,
)
from minflux_ophyd.app._terminal import command, working


@app.command("import")
def import_file(file: Path, catalog: Catalog = CATALOG, as_json: Json = False) -> None:
    """Store a file of localizations as a run."""
    with command(as_json) as answer, working("importing"):
        from analysis import read_localizations

        table = read_localizations(file)  # first, so that a bad file leaves no empty catalog
        with stored_runs(catalog, create=True) as stored:
            answer["uid"] = stored.store_localizations(table, file=file.name)
        answer["results"] = {"localizations": len(table), "traces": int(table["trace"].nunique())}


@app.command(context_settings=TAKES_UID)
def export(
    uid: Uid,
    file: Path,
    table: Annotated[str, typer.Option(help="Another table of the analysis.")] = "primary",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
    catalog: Catalog = CATALOG,
    as_json: Json = False,
) -> None:
    """Write a run's localizations to a .csv file."""
    with command(as_json) as answer, working("exporting"), stored_runs(catalog) as stored:
        answer |= stored.export(uid, file, table=table, overwrite=overwrite)
