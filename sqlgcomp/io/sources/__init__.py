"""One reader for each format, which turns a file, a frame or a table into a SQL relation."""

from sqlgcomp.io.sources.opening import open_source
from sqlgcomp.io.sources.source import Source

__all__ = ["Source", "open_source"]
