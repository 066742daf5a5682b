"""The `minflux` command. Heavy imports wait until a command needs them, so help is quick."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from minflux_ophyd.app._terminal import command, parse_settings, working

if TYPE_CHECKING:
    from minflux_ophyd.app._runs import Runs

app = typer.Typer(
    help="Run, rehearse and analyse MINFLUX measurements.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

CATALOG = "minflux-catalog"
Catalog = Annotated[str, typer.Option(envvar="MINFLUX_CATALOG", help="The folder of the runs.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Instrument = Annotated[
    str | None, typer.Option(help="An instrument file. The default is the simulated instrument.")
]
Sample = Annotated[str | None, typer.Option(help="The simulated sample.")]
Seed = Annotated[int | None, typer.Option(help="Fixes the simulated photons.")]
Calibration = Annotated[
    str, typer.Option(help="newest, none, or the uids of calibrations, separated by commas.")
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


@app.command()
def demo(catalog: Catalog = CATALOG, seed: Seed = None, as_json: Json = False) -> None:
    """Image a simulated DNA origami whose dyes are 6 nm apart."""
    with command(as_json) as answer:
        with working("starting"):
            from minflux_ophyd.app._measure import measure

        measure(
            answer,
            "origami_imaging",
            sample=None,
            settings={},
            catalog=catalog,
            seed=seed,
            calibration=None,
        )


@app.command()
def run(
    plan: Annotated[str, typer.Argument(help="A plan's name, such as origami_imaging.")],
    sample: Sample = None,
    instrument: Instrument = None,
    seed: Seed = None,
    changes: Changes = None,
    calibration: Calibration = "newest",
    catalog: Catalog = CATALOG,
    as_json: Json = False,
) -> None:
    """Run a plan and analyse it. --set takes its arguments, and the sample's as sample.KEY."""
    with command(as_json) as answer:
        settings = parse_settings(changes)
        with working("starting"):
            from minflux_ophyd.app._measure import measure

        measure(
            answer,
            plan,
            sample=sample,
            settings=settings,
            catalog=catalog,
            instrument=instrument,
            seed=seed,
            calibration=None if calibration.lower() == "none" else calibration,
        )


@app.command()
def shell(
    sample: Sample = "origami-6nm",
    instrument: Instrument = None,
    seed: Seed = None,
    changes: Changes = None,
    catalog: Catalog = CATALOG,
    as_json: Json = False,
) -> None:
    """Open IPython with RE, the devices, the plans and the catalog. --set takes sample.KEY."""
    with command(as_json, quiet=True, log_errors=True) as answer:
        with working("starting"):
            from minflux_ophyd.app import _measure, _shell, open_session

        others, sample_settings = _measure.split_sample_settings(parse_settings(changes))
        if others:
            raise ValueError(f"the shell's --set takes only sample.KEY, not {', '.join(others)}")
        with open_session(
            catalog,
            instrument=instrument,
            sample=str(sample),
            sample_settings=sample_settings,
            seed=seed,
        ) as session:
            uids = answer["uids"] = []
            session.RE.subscribe(lambda _, start: uids.append(start["uid"]), "start")
            _shell.start_shell(session)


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
def analyze(
    uid: Uid, changes: Changes = None, catalog: Catalog = CATALOG, as_json: Json = False
) -> None:
    """Analyse a stored run, and draw it. --set changes the analysis's parameters."""
    with command(as_json) as answer, working("analysing"), stored_runs(catalog) as stored:
        answer |= stored.summary(stored.analyze(uid, **parse_settings(changes)))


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


def main() -> None:
    app(prog_name="minflux")
