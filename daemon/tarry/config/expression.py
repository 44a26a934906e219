"""The JMESPath expressions of `when` and `body`."""

from typing import Any


class Expression:
    """A checked expression. Raises ValueError, with the place and the cure, for a mistake."""

    def __init__(self, text: str) -> None:
        import jmespath

        self.text = text
        self._parsed = jmespath.compile(text)
        self.meaning = repr(self._parsed.parsed)  # the same however it is spaced or quoted

    def evaluate(self, document: Any) -> Any:
        return self._parsed.search(document)
