"""Lengths of calendar time, as a study writes them."""

import re
from dataclasses import dataclass

_UNITS = {"day": (1, False), "week": (7, False), "month": (1, True), "year": (12, True)}


@dataclass(frozen=True)
class Duration:
    count: int
    in_months: bool = False
    """Whether `count` is in calendar months, and not in days."""

    @classmethod
    def read(cls, written: str, key: str, least: int = 1) -> "Duration":
        count, unit = count_and_unit(written, key, least)
        factor, in_months = _UNITS[unit]
        return cls(count * factor, in_months)


def count_and_unit(written: str, key: str, least: int = 1) -> tuple[int, str]:
    """A duration in the unit that it was written in: "2 weeks" is 2 and "week"."""
    match = re.fullmatch(r"\s*([0-9]{1,5})\s*(day|week|month|year)s?\s*", written.lower())
    if not match or int(match[1]) < least:
        raise ValueError(
            f'cannot read the {key} `{written}`. Write it as "30 days", "2 weeks", "6 months" '
            f'or "1 year", with a whole number from {least} to 99,999.'
        )
    return int(match[1]), match[2]
