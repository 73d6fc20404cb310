"""The entrance: each of users' columns becomes an id, or one of three kinds of value."""

from sqlgcomp.io.columns.ids import as_code, identifier
from sqlgcomp.io.columns.kinds import Typed, require, type_columns

__all__ = ["Typed", "as_code", "identifier", "require", "type_columns"]
