"""Files and tables from Python, as relations."""

from sqlgcomp.cohort.sources.extract import Extract
from sqlgcomp.cohort.sources.opening import open_source
from sqlgcomp.cohort.sources.source import Source

__all__ = ["Extract", "Source", "open_source"]
