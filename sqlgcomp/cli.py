"""The command line: arguments, progress and exit status. Commands import what they need."""

import atexit
import errno
import gc
import json
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import nullcontext
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sqlgcomp.errors import SqlgcompError
from sqlgcomp.examples import EXAMPLES, GENERATED
from sqlgcomp.results.result import Result
from sqlgcomp.results.variants import refuse_failures
from sqlgcomp.stopping import Stop, stopping_on_signals
from sqlgcomp.study.loading import load_study

if TYPE_CHECKING:
    from sqlgcomp.analysis import Analysis

Command = Callable[..., None]
_PATH = click.Path(path_type=Path)
_study = click.argument("study", type=_PATH)
_data = click.option("--data", metavar="SOURCE", help="Use these data in place of the study's.")
_engine = click.option("--engine", metavar="URL", help="Run the queries in this warehouse.")
_format = click.option(
    "--format", type=click.Choice(["csv", "parquet"]), default="csv", help="The tables' format."
)


def _settings(command: Command) -> Command:
    for option in (
        click.option("--quiet", is_flag=True, help="Show no progress."),
        click.option(
            "--log-sql", type=_PATH, metavar="FILE", help="Write each query to this file."
        ),
        click.option("--temp-dir", type=_PATH, help="Where work that outgrows the memory goes."),
        click.option("--threads", type=int, help="Default: every core."),
        click.option("--memory", metavar="2GB", help="Default: half of the machine's."),
        click.option(
            "--set",
            "overrides",
            metavar="KEY=VALUE",
            multiple=True,
            help="Change a key of the study.",
        ),
    ):
        command = option(command)
    return command


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sqlgcomp")
def sqlgcomp() -> None:
    """The g-formula in the database. To begin: sqlgcomp example bmt

    Exit status: 0 done, 2 the study or the data is wrong, 3 a model could not be fitted, 1 a bug.
    """


@sqlgcomp.command()
@_study
@click.option("--out", type=_PATH, help="Save the result in this folder.")
@click.option("--report", is_flag=True, help="Write the report and its files there too.")
@_data
@_engine
@_format
@_settings
def run(study: Path, out: Path | None, report: bool, format: str, **settings: Any) -> None:
    """Run a study and print its main figures."""
    if report and not out:
        raise click.UsageError("--report needs --out, to say which folder it goes in.")
    result = _run(_analysis(study, **settings), out, format)
    if report and out:
        _report(out, settings["quiet"], with_files=True)
    refuse_failures(result.run)


@sqlgcomp.command()
@_study
@_data
@_engine
@_settings
def check(study: Path, **settings: Any) -> None:
    """Validate a study and its data, and fit nothing."""
    click.echo(_analysis(study, **settings).check() + "\nThe study is ready to run.")


@sqlgcomp.command()
@_study
@click.option("--store", type=_PATH, required=True, metavar="DIR", help="Keep the results here.")
@_data
@_engine
@_format
@_settings
def refresh(study: Path, store: Path, format: str, quiet: bool, **settings: Any) -> None:
    """Run a study if it or its data have changed, and keep the history. Prints JSON."""
    from sqlgcomp.jobs.refresh import refresh

    try:
        analysis = _analysis(study, quiet=True, **settings)
        analysis.monitor.on_warning = lambda message: _log(f"Warning: {message}")
        if not quiet:
            analysis.monitor.on_stage = _log
        click.echo(json.dumps(summary := refresh(analysis, store, format)))
    except SqlgcompError as error:
        click.echo(json.dumps({"status": "failed", "error": str(error)}))
        raise
    refuse_failures(summary)


@sqlgcomp.command()
@click.argument("name", type=click.Choice(EXAMPLES))
@click.option("--out", type=_PATH, help="Keep the study, its data, the result and a report here.")
@_format
@_settings
def example(name: str, out: Path | None, format: str, **settings: Any) -> None:
    """Run a bundled study."""
    from sqlgcomp.examples.copying import write_example

    with nullcontext(out) if out else tempfile.TemporaryDirectory() as folder:
        result = _run(_analysis(write_example(name, Path(folder)), **settings), out, format)
    if out:
        _report(out, settings["quiet"])
    refuse_failures(result.run)


@sqlgcomp.command()
@click.argument("folder", metavar="DIR", type=_PATH)
@click.option(
    "--suppress",
    type=click.IntRange(2),
    metavar="N",
    help="Hide counts from 1 to N-1, and round the others.",
)
@click.option("--files", is_flag=True, help="Also save each table and figure in DIR/report-files.")
def report(folder: Path, suppress: int | None, files: bool) -> None:
    """Write DIR/report.html, from the result that is saved in DIR."""
    from sqlgcomp.results.report.page import write_report

    click.echo(write_report(folder, suppress, files))


@sqlgcomp.command()
@_study
@click.option("--out", type=_PATH, required=True, metavar="FILE.parquet")
@click.option("--weights", is_flag=True, help="Add each intervention's inverse probability weight.")
@_data
@_engine
@_settings
def periods(study: Path, out: Path, weights: bool, **settings: Any) -> None:
    """Write the person-period table, up to the horizon."""
    if out.suffix.lower() not in (".parquet", ".pq"):
        raise click.BadParameter(
            "the table is Parquet, so end its name in .parquet.", param_hint="--out"
        )
    click.echo(_analysis(study, **settings).write_periods(out, weights))


@sqlgcomp.command()
@_study
@_data
@_settings
def sql(study: Path, **settings: Any) -> None:
    """Print the fitted analysis as a script for the DuckDB CLI."""
    # As bytes, since DuckDB reads UTF-8 whatever the terminal's encoding is.
    click.echo(_analysis(study, **settings).script().encode())


@sqlgcomp.command()
def macros() -> None:
    """Print the data steps as DuckDB macros, for any table."""
    from sqlgcomp.export.macros import write_macros

    click.echo(write_macros().encode())


@sqlgcomp.command()
@click.argument("design", type=click.Choice(list(GENERATED)))
@click.option("--persons", type=click.IntRange(1, 2**31 - 1), required=True)
@click.option("--out", type=_PATH, required=True, help="The folder to write.")
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
def synth(design: str, persons: int, out: Path, seed: int) -> None:
    """Generate a cohort, a study for it, and its true curves."""
    from sqlgcomp.examples.copying import write_generated

    click.echo(write_generated(design, persons, out, seed))


def _analysis(
    study: Path,
    overrides: tuple[str, ...],
    quiet: bool,
    log_sql: Path | None,
    data: str | None = None,
    engine: str | None = None,
    **limits: Any,
) -> "Analysis":
    loaded = load_study(study, overrides)

    from sqlgcomp.analysis import Analysis
    from sqlgcomp.engine.limits import Limits
    from sqlgcomp.engine.monitor import Monitor

    analysis = Analysis(loaded, data, Limits.of(**limits), Monitor(_warn, not quiet), engine)
    if log_sql:
        _log_queries(analysis, log_sql)
    return analysis


def _log_queries(analysis: "Analysis", file: Path) -> None:
    """Keep the log open until the command ends."""
    from importlib.metadata import version

    from sqlgcomp.engine.query_log import logging_queries
    from sqlgcomp.study.fingerprint import study_fingerprint

    context = click.get_current_context()
    out = context.params.get("out") or context.params.get("store")
    data = analysis.data and Path(analysis.data).expanduser()
    settings = [analysis.study.model_dump(exclude_defaults=True), data, out]
    fingerprint = study_fingerprint(analysis.study)
    run = f"sqlgcomp {version('sqlgcomp')} {context.info_name}, study_fingerprint {fingerprint}"
    context.with_resource(logging_queries(analysis.monitor, file, run, settings))


def _run(analysis: "Analysis", out: Path | None, format: Any) -> Result:
    from sqlgcomp.jobs.saving import run_into

    result = run_into(analysis, out, format) if out else analysis.run()
    click.echo(result)
    return result


def _report(folder: Path, quiet: bool, with_files: bool = False) -> None:
    from sqlgcomp.results.report.page import write_report

    page = write_report(folder, with_files=with_files)
    if not quiet:
        click.echo(f"The report is in {page}", err=True)


def _log(message: str) -> None:
    """Write a line with its time, for whoever reads a scheduled job's output."""
    click.echo(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {' '.join(message.splitlines())}", err=True)


def _warn(message: str) -> None:
    # On a terminal, take the progress bar's line. The bar draws itself again below.
    click.echo(("\r\033[K" if sys.stderr.isatty() else "") + f"Warning: {message}", err=True)


def main() -> None:
    # The collector would spend half a second on the libraries' objects, at import and at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # glibc maps each block afresh that is larger than any it has freed, and the fits' many
    # short-lived arrays would then spend a tenth of a run on page faults.
    bytes(2**23)
    try:
        with stopping_on_signals():
            sqlgcomp.main(prog_name="sqlgcomp", standalone_mode=False)
    except SqlgcompError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(error.status)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        # Or Python would try the same bytes again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        place = error.filename or "the output, or a temporary file"
        click.echo(f"Error: Cannot write {place}: {error.strerror}. Free some space.", err=True)
        sys.exit(2)
    except click.ClickException as error:
        error.show()
        sys.exit(2)
    except (click.Abort, ImportError) as error:
        # A compiled library that is stopped as it loads says that it failed to load.
        if isinstance(error, ImportError) and not isinstance(error.__cause__, Stop):
            raise
        click.echo("Stopped.", err=True)
        sys.exit(130)
