"""A JMESPath expression, as `when` and `body` evaluate it. It is imported only if one is set."""

from contextlib import suppress
from math import isfinite
from typing import Any

import jmespath
import msgspec
from jmespath.exceptions import JMESPathTypeError
from jmespath.functions import Functions, signature
from jmespath.visitor import Options, TreeInterpreter

from tarry.core.values import BadValueError

Node = Any  # of the parsed expression

# These apply their first child to the input, and any others to what that gives.
_STEPS = (
    "subexpression", "index_expression", "projection", "filter_projection", "value_projection",
    "flatten", "pipe",
)  # fmt: skip


class _WrittenFloat(float):
    """A number that calculates as a float, and is sent on with the digits that it came with."""

    __slots__ = ("text",)
    text: str


_WrittenFloat.__name__ = "float"  # the library's functions know a type by its name


def _float(text: str) -> float:
    if repr(plain := float(text)) == text:
        return plain
    number = _WrittenFloat(text)
    number.text = text
    return number


def _as_written(value: object) -> msgspec.Raw:
    if not isinstance(value, _WrittenFloat):
        raise BadValueError("it gives an &expression, which is no value")
    return msgspec.Raw(value.text)


_decode = msgspec.json.Decoder(float_hook=_float).decode
_encode = msgspec.json.Encoder(enc_hook=_as_written).encode


class _Functions(Functions):
    """The library's functions, with conversions that lose no digits."""

    @signature({"types": []})
    def _func_to_string(self, value: Any) -> str:
        return value if isinstance(value, str) else _encode(value).decode()

    @signature({"types": []})
    def _func_to_number(self, value: Any) -> Any:
        if isinstance(value, str):
            with suppress(msgspec.DecodeError, RecursionError):
                value = _decode(value)
            with suppress(ValueError):  # such as "007" or "+5"
                value = int(value) if isinstance(value, str) else value
        return value if _is_number(value) else None


class _Interpreter(TreeInterpreter):
    """The library's interpreter, which also notes why a result may be null."""

    def __init__(self) -> None:
        super().__init__(Options(custom_functions=_Functions()))
        self.mismatched = self.missed = False

    def visit_field(self, node: Any, value: Any) -> Any:
        if isinstance(value, dict) and node["value"] in value:
            return value[node["value"]]
        self.missed = True
        return None

    def visit_function_expression(self, node: Any, value: Any) -> Any:
        result = super().visit_function_expression(node, value)
        if type(result) is float and not isfinite(result):  # which would be sent as null
            raise OverflowError
        return result

    def visit_comparator(self, node: Any, value: Any) -> Any:
        """Text is neither less nor more than a number: null, where the library would raise."""
        if node["value"] in ("eq", "ne"):
            return super().visit_comparator(node, value)
        left, right = [self.visit(child, value) for child in node["children"]]
        if not all(isinstance(it, str) or _is_number(it) for it in (left, right)):
            return None
        if isinstance(left, str) != isinstance(right, str):
            self.mismatched = True
            return None
        return self.COMPARATOR_FUNC[node["value"]](left, right)

    def visit_or_expression(self, node: Any, value: Any) -> Any:
        return self._first_that_is(True, node, value)

    def visit_and_expression(self, node: Any, value: Any) -> Any:
        return self._first_that_is(False, node, value)

    def _first_that_is(self, decisive: bool, node: Node, value: Any) -> Any:
        """Either side may decide, though the other needs an input that cannot be read."""
        left, right = node["children"]
        try:
            first = self.visit(left, value)
        except BadValueError:
            if _is_true(second := self.visit(right, value)) != decisive:
                raise
            return second
        return first if _is_true(first) == decisive else self.visit(right, value)


class Expression:
    """A parsed expression. No error from it repeats any of its input."""

    decode = staticmethod(_decode)  # JSON as `evaluate` takes it

    def __init__(self, text: str) -> None:
        self._tree: Node = jmespath.compile(text).parsed
        self._interpreter = _Interpreter()
        self.meaning = repr(self._tree)  # the same however it is spaced
        # The fields of its input that it names, and those of them that it also takes whole.
        # "@" is the input itself.
        reads = _reads(self._tree, whole=True)
        self.fields = {name for name, _ in reads}
        self.whole_fields = {name for name, whole in reads if whole}

    def holds(self, document: Any) -> bool:
        """Whether it is true. Raises BadValueError if it cannot say."""
        if _is_true(self._evaluate(document)):
            return True
        if self._interpreter.mismatched:
            raise BadValueError("it compares text with a number; to_number() converts text")
        return False

    def render(self, document: Any) -> tuple[bytes, bool]:
        """Its result as bare text or JSON, and whether it is JSON. Raises BadValueError."""
        result = self._evaluate(document)
        if result is None and self._interpreter.missed:
            raise BadValueError("it gives nothing, since a field that it names is missing")
        try:
            return (result.encode(), False) if isinstance(result, str) else (_encode(result), True)
        except BadValueError:
            raise
        except (ValueError, RecursionError):
            raise BadValueError("it gives a value that JSON in UTF-8 cannot hold") from None

    def _evaluate(self, document: Any) -> Any:
        self._interpreter.mismatched = self._interpreter.missed = False
        try:
            return self._interpreter.visit(self._tree, document)
        except JMESPathTypeError as error:
            takes = " or ".join(error.expected_types).replace("array-", "array of ")
            problem = f"{error.function_name}() takes {takes}, and was given {error.actual_type}"
            raise BadValueError(problem.replace("NoneType", "null")) from None
        except BadValueError:
            raise
        except OverflowError:
            raise BadValueError("a number is too large to calculate with") from None
        except (TypeError, ValueError, ArithmeticError, RecursionError):
            raise BadValueError("a function or a slice cannot work on what it was given") from None


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_true(value: object) -> bool:
    return bool(value) or _is_number(value)


def _reads(node: Node, whole: bool) -> list[tuple[str, bool]]:
    if node["type"] == "field":
        return [(node["value"], whole)]
    if node["type"] in ("current", "identity"):
        return [("@", whole)]
    if node["type"] in _STEPS:
        return _reads(node["children"][0], whole=node["type"] == "pipe")
    if node["type"] == "expref":
        return []
    return [it for child in node["children"] for it in _reads(child, whole=True)]
