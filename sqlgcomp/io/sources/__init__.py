"""Files and tables from Python, as relations."""

from sqlgcomp.io.sources.opening import open_source
from sqlgcomp.io.sources.source import Source

__all__ = ["Source", "open_source"]
