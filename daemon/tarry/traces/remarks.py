"""Collects the remarks for the user about a trace: the reader's guesses, and the unused rows."""

from collections.abc import Callable

from tarry.errors import InputError
from tarry.text import counted, printable

SHOWN_ROWS = 10  # bad or rejected rows that are listed; the rest are only counted


class Faults:
    """Bad rows. All are counted, and the first few are kept to show."""

    def __init__(self) -> None:
        self.count = 0
        self._first: list[tuple[int, str]] = []

    def add(self, line: int, reason: str) -> None:
        self.count += 1
        if len(self._first) < SHOWN_ROWS or line < self._first[-1][0]:
            self._first = sorted([*self._first, (line, reason)])[:SHOWN_ROWS]

    def __str__(self) -> str:
        listed = [f"line {line}: {printable(reason)}" for line, reason in self._first]
        if more := self.count - len(listed):
            listed.append(f"and {more:,} more")
        return "".join(f"\n  {each}" for each in listed)


class Remarks:
    """The notes and bad rows of one file."""

    def __init__(self, name: str, say: Callable[[str], None], *, skip: bool) -> None:
        self._skip = skip
        self.bad = Faults()
        self._name = printable(name)
        self._say = say
        self._said: set[str] = set()

    def note(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._say(f"{self._name}: {text}")

    def error(self, text: str) -> InputError:
        return InputError(f"{self._name}: {text}")

    def past_limit(self, line: int, reason: str) -> None:
        """Report a row that is over a limit. Stop at once, because more such rows would be slow."""
        if not self._skip:
            raise self.error(f"line {line}: {reason}; fix it, or pass --skip-bad-rows")
        self.bad.add(line, reason)

    def settle(self) -> None:
        """Refuse a trace with bad rows, unless the user chose to go on without them."""
        rows = counted(self.bad.count, "bad row")
        if self.bad.count and not self._skip:
            raise self.error(f"{rows}; fix them, or pass --skip-bad-rows{self.bad}")
        if self.bad.count:
            self.note(f"skipped {rows}{self.bad}")
