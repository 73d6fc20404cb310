"""Generated cohorts whose true curves are known, each with a study that should recover them."""

from pathlib import Path

from sqlgcomp.synth import ehr, lifestyle, multistate
from sqlgcomp.synth.design import Design, Truth

__all__ = ["DESIGNS", "Design", "Truth", "write_cohort"]

DESIGNS = {design.name: design for design in (multistate.DESIGN, ehr.DESIGN, lifestyle.DESIGN)}


def write_cohort(design: str, persons: int, folder: Path, seed: int = 1) -> Path:
    """Write cohort.parquet, study.toml and truth.csv to a folder, and return the study's path."""
    if design not in DESIGNS:
        raise ValueError(f"There is no design `{design}`. Choose from: {', '.join(DESIGNS)}.")
    return DESIGNS[design].write(persons, folder, seed)
