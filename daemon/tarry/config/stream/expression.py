"""JMESPath expressions: how they are read from the config, and how they are evaluated.

This module, and the library with it, is imported only when a config has an expression.

`read_expression` reports each mistake with its position and a fix. It also refuses some valid
JMESPath that can hardly be what the user meant, because it would be false for every message.
"""

import json
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches
from math import isfinite
from typing import Any, ClassVar

import msgspec
from jmespath.exceptions import IncompleteExpressionError, JMESPathTypeError, ParseError
from jmespath.functions import Functions, signature
from jmespath.lexer import Lexer
from jmespath.parser import Parser
from jmespath.visitor import Options, TreeInterpreter

from tarry.config.stream.rendering import WrittenFloat, decode_exactly
from tarry.core.values import BadValueError

Node = Any  # A node of a parsed expression.

# These nodes apply their first child to the input, and their other children to its result.
_STEPS = (
    "subexpression", "index_expression", "projection", "filter_projection", "value_projection",
    "flatten", "pipe",
)  # fmt: skip

EXPRESSION_LENGTH = 8_192

# The errors that evaluation raises for an unusable value. The library's own are ValueErrors.
_ERRORS = (TypeError, ValueError, ArithmeticError)

_Token = Mapping[str, Any]
_NO_TOKEN: _Token = {"type": "eof"}
_COMPARATORS = ("eq", "ne", "lt", "lte", "gt", "gte")
_NAMES = ("unquoted_identifier", "quoted_identifier")
_OPENING = ("lparen", "lbracket", "filter", "lbrace")
_CLOSING = ("rparen", "rbracket", "rbrace")

# Patterns of the text at which the parser stopped, each with a fix.
_FIXES = (
    (r"-?\d[\d.]*", "a number goes in backticks, as in `{}`, and an index in brackets"),
    (r"=", "write == to compare"),
    (r"(?i:and|or|not)\b", "write && for and, || for or, and ! for not"),
    (r"&", "write && for and"),
    (r"[“”‘’„´]", "use straight quotes ('), and backticks (`) around a number"),
    (r"['\"`](?!.*['\"`])", "close this {}"),
    (r"\$", "leave $ out, and start with the field's name"),
    (r"[-+*/]", 'there is no arithmetic; a name with such a sign goes in quotes: a."b-c"'),
    (r"[\s\u200b\ufeff]", "this is an invisible or non-breaking space; type it again"),
    (r"[^\x00-\x7f]", 'a name that is not ASCII goes in double quotes: payload."Tür"'),
)


def _as_written(value: object) -> msgspec.Raw:
    if not isinstance(value, WrittenFloat):
        raise BadValueError("it gives an &expression, which is not a value")
    return msgspec.Raw(value.text)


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
                value = decode_exactly(value)
            with suppress(ValueError):  # such as "007" or "+5"
                value = int(value) if isinstance(value, str) else value
        return value if _is_number(value) else None


class _Parser(Parser):
    """The library's parser, except that `!a.b` means `!(a.b)`.

    The library reads it as `(!a).b`, which is null for every input.
    """

    BINDING_POWER = Parser.BINDING_POWER | {"not": Parser.BINDING_POWER["eq"]}
    # A separate cache, because the library parses differently.
    _CACHE: ClassVar[dict[str, Any]] = {}


class _Interpreter(TreeInterpreter):
    """The library's interpreter, which also notes why a result may be null."""

    def __init__(self) -> None:
        super().__init__(Options(custom_functions=_Functions()))
        self.forgiving = False  # Whether one side of `||` or `&&` may fail.
        self.mismatched = False  # Whether text was compared with a number.
        self.missed: str | None = None  # The first field that was missing.
        self.failed_call: Node = None  # The innermost function call that raised an error.

    def visit_field(self, node: Any, value: Any) -> Any:
        if isinstance(value, dict) and node["value"] in value:
            return value[node["value"]]
        if self.missed is None:
            self.missed = node["value"]
        return None

    def visit_function_expression(self, node: Any, value: Any) -> Any:
        try:
            result = super().visit_function_expression(node, value)
            if type(result) is float and not isfinite(result):  # It would be sent as null.
                raise OverflowError
        except _ERRORS:
            self.failed_call = self.failed_call or node
            raise
        return result

    def visit_comparator(self, node: Any, value: Any) -> Any:
        """Ordering text against a number gives null. The library would raise an error."""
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
        """In a condition, either side of `||` or `&&` can decide, even if the other side fails.

        A `body` is not forgiving, because sending the other side would hide the failure.
        """
        left, right = node["children"]
        try:
            first = self.visit(left, value)
        except _ERRORS:
            if not self.forgiving:
                raise
            second = self.visit(right, value)
            if _is_true(second) != decisive:
                raise
            self.failed_call = None
            return second
        return first if _is_true(first) == decisive else self.visit(right, value)


class Expression:
    """A parsed expression. Its error messages never repeat a value from its input."""

    decode = staticmethod(decode_exactly)  # Reads JSON in the form that an expression takes.

    def __init__(self, text: str) -> None:
        self._tree: Node = _Parser().parse(text).parsed
        self._interpreter = _Interpreter()
        self.meaning = repr(self._tree)  # Equal for expressions that differ only in spacing.
        # `fields` has the top-level fields that it reads, and `whole_fields` those that it uses
        # whole instead of stepping into them. "@" stands for the input itself.
        reads = _reads(self._tree, whole=True)
        self.fields = {name for name, _ in reads}
        self.paths = _paths(self._tree)
        self.whole_fields = {name for name, whole in reads if whole}

    @property
    def missed_a_field(self) -> bool:
        """Whether the latest evaluation looked up a field that was not there."""
        return self._interpreter.missed is not None

    def holds(self, document: Any) -> bool:
        """Whether the expression is true. Raises BadValueError if it cannot be evaluated."""
        if _is_true(self._evaluate(document, forgiving=True)):
            return True
        if self._interpreter.mismatched:
            raise BadValueError("it compares text with a number; to_number() converts text")
        return False

    def render(self, document: Any) -> tuple[bytes, bool]:
        """The result as plain text or JSON, and whether it is JSON. Raises BadValueError."""
        result = self._evaluate(document, forgiving=False)
        missed = self._interpreter.missed
        if result is None and missed is not None:
            path = next((it for it in self.paths if missed in re.split(r"[.\[]", it)), missed)
            raise BadValueError(f"it gives nothing, because this field is missing: {path}")
        try:
            return (result.encode(), False) if isinstance(result, str) else (_encode(result), True)
        except BadValueError:
            raise
        except (ValueError, RecursionError):
            raise BadValueError("it gives a value that JSON in UTF-8 cannot hold") from None

    def _evaluate(self, document: Any, forgiving: bool) -> Any:
        interpreter = self._interpreter
        interpreter.forgiving = forgiving
        interpreter.mismatched = False
        interpreter.missed = None
        interpreter.failed_call = None
        try:
            return interpreter.visit(self._tree, document)
        except BadValueError:
            raise
        except JMESPathTypeError as error:
            takes = " or ".join(error.expected_types).replace("array-", "array of ")
            given = str(error.actual_type).replace("NoneType", "null")
            problem = f"{error.function_name}() takes {takes}, and was given {given}"
        except OverflowError:
            problem = "a number is too large to calculate with"
        except (*_ERRORS, RecursionError):
            problem = "a function or a slice cannot work on the value it was given"
        paths = (interpreter.failed_call and _paths(interpreter.failed_call)) or self.paths
        raise BadValueError(f"{problem}, from {', '.join(paths)}" if paths else problem)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_true(value: object) -> bool:
    return bool(value) or _is_number(value)


def _paths(node: Node) -> list[str]:
    """The fields that an expression reads, such as "requests[].payload.name"."""
    kind = node["type"]
    if kind == "field":
        return [node["value"]]
    if kind in ("literal", "index", "slice"):
        return []
    found = [_paths(child) for child in node["children"]]
    if kind in ("flatten", "index_expression"):
        return [f"{path}[]" for path in found[0]]
    if kind not in _STEPS:
        return [*dict.fromkeys(path for paths in found for path in paths)]
    paths = found[0]
    for steps in found[1:2] if kind == "filter_projection" else found[1:]:
        paths = [f"{paths[0]}.{step}" for step in steps] if paths and steps else paths or steps
    return paths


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


def read_expression(text: str, fields: tuple[str, ...]) -> Expression:
    """Read an expression over an object that has these `fields`. Raises ValueError."""
    if not text.strip():
        raise ValueError("is empty; write an expression, or remove the line")
    if len(text) > EXPRESSION_LENGTH:
        raise ValueError(f"is longer than {EXPRESSION_LENGTH} characters")
    try:
        with warnings.catch_warnings(action="ignore"):  # A bad literal is refused below.
            tokens: list[_Token] = [*Lexer().tokenize(text)]
            expression = Expression(text)
    except IncompleteExpressionError:
        raise _mistake(text, len(text), "the expression ends too soon") from None
    except ParseError as error:
        raise _mistake(text, error.lex_position, _fix(text[error.lex_position :])) from None
    except RecursionError:
        raise ValueError("is nested too deeply") from None
    for at, token in enumerate(tokens):
        before = tokens[at - 1] if at else _NO_TOKEN
        if problem := _trap(text, fields, before, token, tokens[at + 1 :]):
            raise _mistake(text, token["start"], problem)
    for token in tokens:
        if token["type"] in _NAMES and (name := token["value"]) in expression.fields - {*fields}:
            raise _mistake(text, token["start"], _no_such_field(name, fields))
    return expression


def _mistake(text: str, at: int, problem: str) -> ValueError:
    near = f" ({text[at : at + 20]!r})" if text[at:].strip() else ""
    return ValueError(f"at character {at + 1}{near}: {problem}")


def _fix(rest: str) -> str:
    if not rest.strip():
        return "the expression ends too soon"
    for pattern, fix in _FIXES:
        if found := re.match(pattern, rest, re.DOTALL):
            return fix.format(found[0])
    return "JMESPath does not allow this here; see jmespath.org for its syntax"


def _trap(
    text: str, fields: tuple[str, ...], before: _Token, token: _Token, after: list[_Token]
) -> str | None:
    if token["type"] == "literal" and text[token["start"]] == "`":
        return _bad_literal(text[token["start"] + 1 :][: token["end"] - 1])
    if token["type"] not in _NAMES:
        return None
    name, following = token["value"], after[0]["type"]
    if following == "lparen":
        return _bad_call(name, after[1:])
    if before["type"] == "pipe" and name in fields and name in ("topic", "payload"):
        return f"| is a pipe; write || for or, or @.{name} for a field of its left side"
    if before["type"] == "dot" or following in ("colon", "dot"):
        return None
    if token["type"] == "unquoted_identifier" and name.lower() in ("true", "false", "null"):
        return f"this is a field named {name}; for the value, use backticks: `{name.lower()}`"
    if token["type"] == "quoted_identifier" and before["type"] in _COMPARATORS:
        return f"double quotes name a field; text goes in single quotes: '{name}'"
    return None


def _bad_literal(written: str) -> str | None:
    try:
        json.loads(written.removesuffix("`").replace("\\`", "`"))
    except ValueError:
        return "backticks hold JSON, such as `20` or `true`; text goes in single quotes"
    return None


def _bad_call(name: str, inside: list[_Token]) -> str | None:
    if name not in Functions.FUNCTION_TABLE:
        near = get_close_matches(name.lower(), Functions.FUNCTION_TABLE, n=1)
        known = ", ".join(sorted(Functions.FUNCTION_TABLE))
        fix = f"did you mean {near[0]}()?" if near else f"choose from {known}"
        return f"there is no function {name}(); {fix}"
    depth = 0
    given = 0 if inside[0]["type"] == "rparen" else 1
    for token in inside:
        if token["type"] in _OPENING:
            depth += 1
        elif token["type"] in _CLOSING:
            depth -= 1
        if depth < 0:
            break
        if depth == 0 and token["type"] == "comma":
            given += 1
    takes: Any = Functions.FUNCTION_TABLE[name]["signature"]
    if given == len(takes) or (given > len(takes) and takes[-1].get("variadic")):
        return None
    wanted = ", ".join(" or ".join(it["types"]) or "any" for it in takes)
    return f"{name}() takes {len(takes)} ({wanted}), and is given {given}"


def _no_such_field(name: str, fields: tuple[str, ...]) -> str:
    if near := get_close_matches(name.lower(), fields, n=1):
        return f"there is no field {name}; did you mean {near[0]}?"
    if "status" in fields:
        return f"there is no field {name}, only status and body; write body.{name}"
    inner = "payload" if "payload" in fields else "requests[].payload"
    return (
        f"there is no field {name}, only {', '.join(fields)}; "
        f"write {inner}.{name} for a part of a payload, or '{name}' for text"
    )
