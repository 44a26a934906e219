"""Numbers as people write them. The whole column decides which mark is the decimal one."""

import re
from collections import Counter
from collections.abc import Callable, Iterable

from tarry.core.values import short_repr
from tarry.traces.remarks import Remarks

_EXPONENT = r"(?:[eE][+-]?[0-9]{1,2})?"
_SPACES = " '’\xa0\u202f\u2009"
_PLAIN = re.compile(rf"[+-]?(?:[0-9]{{1,40}}(?:\.[0-9]{{0,40}})?|\.[0-9]{{1,40}}){_EXPONENT}")


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}}){{1,12}}"
    fraction = rf"[{mark}][0-9]{{1,40}}"
    whole = rf"(?:[0-9]{{1,40}}|{grouped})(?:{fraction}|[{mark}])?"
    return re.compile(rf"[+−-]?(?:{whole}|{fraction}){_EXPONENT}")


_WITH = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}


def is_number(text: str) -> bool:
    return any(grammar.fullmatch(text) for grammar in _WITH.values())


def number_reader(
    column: Iterable[str], what: str, delimiter: str | None, remarks: Remarks
) -> Callable[[str], str]:
    """Returns what spells a cell of `column` as Python does, or raises ValueError."""
    mark = _decimal_mark(column, what, delimiter, remarks)
    grammar, to_plain = _WITH[mark], _TO_PLAIN[mark]

    def plain(text: str) -> str:
        if mark == "." and _PLAIN.fullmatch(text):
            return text
        if grammar.fullmatch(text):
            return text.translate(to_plain)
        if is_number(text):
            raise ValueError(
                f"the {what} {short_repr(text)} lacks the others' decimal mark, {mark!r}"
            )
        raise ValueError(f"the {what} {short_repr(text)} is not a number, as the others are")

    return plain


def _decimal_mark(column: Iterable[str], what: str, delimiter: str | None, remarks: Remarks) -> str:
    votes: Counter[str] = Counter()
    unsure: dict[str, str] = {}  # a cell such as 1.234 or 1,234, under the mark that it holds
    for text in column:
        if "." not in text and "," not in text:
            continue
        fits = [mark for mark, grammar in _WITH.items() if grammar.fullmatch(text)]
        if len(fits) == 2:
            unsure.setdefault("," if "," in text else ".", text)
        elif fits:
            votes[fits[0]] += 1
            if votes[fits[0]] == 1_000:
                break
    if votes:
        mark = votes.most_common(1)[0][0]
        if other := unsure.get("," if mark == "." else "."):
            remarks.note(f"the {what} {other} is read as {other.translate(_TO_PLAIN[mark])}")
        return mark
    if not unsure:
        return "."
    # Semicolons part the cells where the comma is the decimal mark.
    mark, example = max(unsure.items())
    if len(unsure) == 2 or (mark == "," and delimiter != ";"):
        example = unsure[","]
        raise remarks.error(
            f"the {what} {example} could be {example.replace(',', '.')} or "
            f"{example.replace(',', '')}; write the column in one of those two ways"
        )
    if delimiter == ";":
        remarks.note(f"the {what} {example} is read as having decimals, not thousands")
    return mark
