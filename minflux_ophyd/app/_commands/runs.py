"""Listing stored runs."""

from typing import Annotated

import typer

from minflux_ophyd.app._commands import CATALOG, Catalog, Json, app, stored_runs
from minflux_ophyd.app._terminal import command


@app.command()
def runs(
    last: Annotated[int, typer.Option(min=1, help="How many to show.")] = 50,
    catalog: Catalog = CATALOG,
    as_json: Json = False,
) -> None:
    """List the measured and imported runs, oldest first."""
    with command(as_json, quiet=True) as answer, stored_runs(catalog) as stored:
        from minflux_ophyd.app._listing import list_runs, print_runs

        answer["runs"] = list_runs(stored.catalog, last=last)
        if not as_json:
            print_runs(answer["runs"])
