"""A far-off exit, such as 9999-12-31, that stands for a follow-up which has not ended."""

from sqlgcomp.cohort.cleaning_log import PEOPLE
from sqlgcomp.cohort.placeholders import find_placeholders
from sqlgcomp.cohort.table import Table
from sqlgcomp.errors import spelled
from sqlgcomp.language.compound import choose
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import FALSE, Expr, Kind, sql
from sqlgcomp.study import Study

_A_LIFE, _A_GENERATION = 125 * 365, 40 * 365
# The last days of a century, and of SQL Server's smalldatetime, are within a life of many entries.
_NEARER = ("2079-06-06", "2099-01-01", "2099-12-31", "2100-01-01", "2100-12-31")


def find_open_ends(table: Table, study: Study, entry: Expr, end: Expr) -> dict[Expr, str]:
    """The condition that marks open-ended follow-up, with its error. Empty if nobody has one."""
    is_open = _is_open(table, entry, end)
    written = sql("CAST({0} AS VARCHAR)", end) if end.kind is Kind.DATE else end
    value = table.aggregate(sql("max({0})", choose(is_open, written)))
    message = (
        f"`{study.data.follow_up or study.data.exit}` is a far-off placeholder, such as "
        f"{spelled(value)}, for {PEOPLE}. Set `data.observed_until` to when the data end, or set "
        f"{limiting_keys(study)} to a time that the data cover for all of them."
    )
    return {} if value is None else {is_open: message}


def limiting_keys(study: Study) -> str:
    """The keys that say how much of a person's follow-up is expanded."""
    return "`estimator.horizon`" + (" and `trials.last`" if study.trials else "")


def _is_open(table: Table, entry: Expr, end: Expr) -> Expr:
    if end.kind is Kind.DATE:
        days = call("-", end, entry)
        return ((days > _A_LIFE) | ((days > _A_GENERATION) & call("in", end, *_NEARER))).is_true
    found = find_placeholders(table, [end]).get(end)
    value = found.value if found else 0
    return end.equals(value).is_true if value >= 999 and set(spelled(value)) == {"9"} else FALSE
