"""Put the parts of the report together, and write it beside its result."""

import base64
from pathlib import Path

import jinja2
from markupsafe import Markup, escape

from sqlgcomp.errors import StudyError
from sqlgcomp.results import storage
from sqlgcomp.results.labels import Labels
from sqlgcomp.results.report import diagnostics, effects, further_analyses
from sqlgcomp.results.report.disclosure import Disclosure
from sqlgcomp.results.report.draft import Draft, with_code_as
from sqlgcomp.results.report.files import not_ours, saved_files, write_files
from sqlgcomp.results.report.methods import methods
from sqlgcomp.results.report.models import fitted_models
from sqlgcomp.results.report.participants import participants
from sqlgcomp.results.report.protocol import protocol
from sqlgcomp.results.report.shown import shown_of
from sqlgcomp.results.result import Result, load_result
from sqlgcomp.results.staging import staged
from sqlgcomp.results.variants import failures
from sqlgcomp.study.sections import WEIGHTING

_TITLES = {method: method.upper() for method in WEIGHTING}
_MEDIA = {"csv": "text/csv", "svg": "image/svg+xml", "pdf": "application/pdf"}


def write_report(folder: Path, suppress: int | None = None, with_files: bool = False) -> Path:
    """An earlier report's files go in any case, since they may hold what this one hides."""
    file, result, disclosure = folder / storage.REPORT, load_result(folder), Disclosure(suppress)
    if file.exists() and not storage.is_our_report(file):
        raise not_ours(file)
    draft = draft_of(result, disclosure)
    with staged(folder, saved_files(folder), last=file.name) as staging:
        (staging / file.name).write_text(_html(draft, result, disclosure), "utf-8")
        if with_files:
            files = {name: data for x in draft.exhibits for name, data in x.files.items()}
            write_files(files, staging, folder)
        if storage.load(folder)[1] != result.run:
            raise StudyError(f"The result in {folder} was replaced meanwhile. Report it again.")
    return file


def page(result: Result, disclosure: Disclosure) -> str:
    return _html(draft_of(result, disclosure), result, disclosure)


def draft_of(result: Result, disclosure: Disclosure) -> Draft:
    draft, shown = Draft(), shown_of(result, disclosure)
    draft.begin("protocol", "Protocol")
    caption = "The emulated trial, in the items of the TARGET guideline (Cashin et al. 2025)."
    draft.table("protocol", caption, protocol(shown.run), "prose")
    draft.begin("warnings", "Warnings")
    draft.say("" if shown.run["warnings"] else "The run gave none.")
    for warning in shown.run["warnings"]:
        draft.say(shown.message(warning), style="warning")
    participants(draft, shown)
    effects.main_estimates(draft, shown)
    effects.restricted_means(draft, shown)
    effects.e_values(draft, shown)
    further_analyses.subgroups(draft, shown)
    further_analyses.grids(draft, shown)
    further_analyses.variants(draft, shown)
    diagnostics.diagnostics(draft, shown)
    diagnostics.models(draft, shown, fitted_models(result.tables, result.run))
    draft.begin("methods", "Methods")
    for paragraph in methods(shown.run, disclosure).split("\n"):
        draft.say(paragraph, style="prose")
    return draft


def _html(draft: Draft, result: Result, disclosure: Disclosure) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sqlgcomp.results.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(coded=_coded, data_url=_data_url)
    study = result.run["study"]
    method = _TITLES.get(study["estimator"]["method"], "G-formula")
    return environment.get_template("page.html").render(
        title=f"{method} estimates for {Labels(study).name(study['outcome']['column'])}",
        sections=[section for section in draft.sections if section.blocks],
        warnings=len(result.warnings),
        failures=len(failures(result.run)),
        disclosure=disclosure,
        is_weighted="weights" in result.tables,
        has_trials="trials" in result.tables,
        fingerprint=result.run["input_fingerprint"],
    )


def _coded(text: str) -> Markup:
    """The text as HTML, with what is between backticks as code."""
    return Markup(with_code_as(str(escape(text)), r"<code>\1</code>"))


def _data_url(data: bytes, extension: str) -> str:
    return f"data:{_MEDIA[extension]};base64,{base64.b64encode(data).decode()}"
