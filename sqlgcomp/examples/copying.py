"""Put a bundled or generated study, and its data, in a folder."""

import filecmp
import shutil
from pathlib import Path

from sqlgcomp.errors import StudyError
from sqlgcomp.examples import GENERATED, omop_tables, trial_tables
from sqlgcomp.results.staging import staged
from sqlgcomp.synth import write_cohort

STUDY = "study.toml"
_OMOP = {"omop": omop_tables.write_tables, "trial": trial_tables.write_tables}


def write_example(name: str, folder: Path) -> Path:
    """Write an example's study and data, and return the study's path."""
    if name in GENERATED:
        return write_generated(name, GENERATED[name], folder, seed=1)
    with staged(folder) as staging:
        for file in (Path(__file__).parent / name).iterdir():
            shutil.copyfile(file, staging / file.name)
        if name in _OMOP:
            _OMOP[name](staging)
        _refuse_to_overwrite(staging, folder)
    return folder / STUDY


def write_generated(design: str, persons: int, folder: Path, seed: int) -> Path:
    with staged(folder) as staging:
        write_cohort(design, persons, staging, seed)
        _refuse_to_overwrite(staging, folder)
    return folder / STUDY


def _refuse_to_overwrite(staging: Path, folder: Path) -> None:
    """A folder may be written again only if it holds this very study, unedited."""
    if (folder / STUDY).exists() and filecmp.cmp(staging / STUDY, folder / STUDY, shallow=False):
        return
    for file in staging.iterdir():
        if (folder / file.name).exists():
            raise StudyError(
                f"{folder / file.name} would be overwritten. Choose another --out, or run what is "
                f"there with: sqlgcomp run {folder / STUDY}"
            )
