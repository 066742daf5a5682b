"""What the commands share. Heavy imports wait until a command needs them, so help is quick."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from minflux_ophyd.app._runs import Runs

app = typer.Typer(
    help="Run, rehearse and analyse MINFLUX measurements.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"max_content_width": 100},
)

CATALOG = "minflux-catalog"
Catalog = Annotated[
    str,
    typer.Option(
        envvar="MINFLUX_CATALOG", help="The folder of the runs, or the URL of `minflux serve`."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Instrument = Annotated[
    str | None, typer.Option(help='An instrument file, or "emulated". The default is simulated.')
]
Sample = Annotated[
    str | None, typer.Option(help="The simulated sample, or a label for a real one.")
]
Seed = Annotated[int | None, typer.Option(help="Fixes the simulated photons.")]
Calibration = Annotated[
    str, typer.Option(help="newest, none, or the uids of calibrations, separated by commas.")
]
Lock = Annotated[
    bool | None, typer.Option(help="Engage the system lock. The default is the instrument file's.")
]
Uid = Annotated[str, typer.Argument(help="A uid, its start, or -1 for the last run.")]
Changes = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE")]
# Lets -1 through as an argument.
TAKES_UID = {"ignore_unknown_options": True}


@contextmanager
def stored_runs(catalog: str, *, create: bool = False) -> Iterator["Runs"]:
    from minflux_ophyd.app._runs import Runs
    from minflux_ophyd.catalog._store import Store

    with closing(Store(catalog, create=create)) as store:
        yield Runs(store)
