"""Files and tables from Python, as relations."""

from sqlgcomp.cohort.sources.opening import open_source
from sqlgcomp.cohort.sources.source import Source, fingerprint

__all__ = ["Source", "fingerprint", "open_source"]
