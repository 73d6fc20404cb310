"""Our own wording for an engine's errors about the data, since its messages may quote a row."""

import re

from sqlgcomp.errors import DataError

_CAST = "Correct it in the data, or recode it with CASE before any cast() in the study."
_FAULTS = {
    "regexp|regular ex|missing [])]|repetition|escape sequence|character class": (
        "a pattern is no valid regular expression. Check regexp_matches() and regexp_replace()."
    ),
    "CSV Error": "a line of the file does not fit its header. Export the file again.",
    "Parquet|magic bytes|TProtocol|don't know what type|decompress": (
        "a Parquet file is damaged, or its columns differ from the others'. Copy or export it "
        "again."
    ),
    "UTF-?8|unicode": "some text is not valid UTF-8. Export it again, as UTF-8.",
    r"(date|time|timestamp)\w*[ _](field )?(value )?(is )?(out.of.(range|bounds)|overflow)": (
        "a date does not exist, or is too far off. Check the dates, and what the study passes to "
        "make_date() or adds to a date."
    ),
    "out.of.(supported )?range|overflow": (
        "a number is too large for its use. Look for a placeholder or an infinite value in what "
        "the study casts, rounds or adds to a date."
    ),
    r"invalid (date|time)|(to|type) \W?(date|time|interval)": (
        f"a value is not a date or a duration, where one is needed. {_CAST}"
    ),
    r"(to|type) \W?bool": f"a value is neither true nor false, where one is needed. {_CAST}",
    r"(to|type) \W?(double|float|decimal|numeric|\w*int)": (
        f"a value is not a number, where one is needed. {_CAST}"
    ),
}
_OTHER = "a value does not suit what is done with it. Check the columns' types and the expressions."


def data_fault(step: str, message: str) -> DataError:
    """An error that describes the fault in an engine's `message`, and quotes none of it."""
    # The quoted values are left out, so that they cannot choose the description either.
    bare = re.sub(r"""(?<!\w)'.*'|".*\"""", "", message.partition("\n")[0])
    found = (fault for words, fault in _FAULTS.items() if re.search(words, bare, re.IGNORECASE))
    return DataError(f"The step `{step}` failed: {next(found, _OTHER)}")
