"""SQL expressions that read a source's columns as ids, numbers, text or dates."""

from sqlgcomp.io.columns.ids import as_code, identifier
from sqlgcomp.io.columns.kinds import Typed, require, type_columns

__all__ = ["Typed", "as_code", "identifier", "require", "type_columns"]
