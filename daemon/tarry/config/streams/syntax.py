"""Mistakes in a JMESPath expression, each with its place and its cure.

Some are valid JMESPath that can hardly be what was meant, and would be false for every message.
"""

import json
import re
import warnings
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from jmespath.exceptions import IncompleteExpressionError, ParseError
from jmespath.functions import Functions
from jmespath.lexer import Lexer

from tarry.config.streams.expression import Expression

EXPRESSION_LENGTH = 8_192

_Token = Mapping[str, Any]
_NO_TOKEN: _Token = {"type": "eof"}
_COMPARATORS = ("eq", "ne", "lt", "lte", "gt", "gte")
_NAMES = ("unquoted_identifier", "quoted_identifier")
_OPENING, _CLOSING = ("lparen", "lbracket", "filter", "lbrace"), ("rparen", "rbracket", "rbrace")

# What stands where the parser gave up, and the cure.
_CURES = (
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


def read_expression(text: str, fields: tuple[str, ...]) -> Expression:
    """An expression over an object that has these `fields`. Raises ValueError."""
    if not text.strip():
        raise ValueError("is empty; write an expression, or remove the line")
    if len(text) > EXPRESSION_LENGTH:
        raise ValueError(f"is longer than {EXPRESSION_LENGTH} characters")
    try:
        with warnings.catch_warnings(action="ignore"):  # of a literal that is refused below
            tokens: list[_Token] = [*Lexer().tokenize(text)]
            expression = Expression(text)
    except IncompleteExpressionError:
        raise _mistake(text, len(text), "it ends too soon; finish it") from None
    except ParseError as error:
        raise _mistake(text, error.lex_position, _cure(text[error.lex_position :])) from None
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


def _cure(rest: str) -> str:
    if not rest.strip():
        return "it ends too soon; finish it"
    for pattern, cure in _CURES:
        if found := re.match(pattern, rest, re.DOTALL):
            return cure.format(found[0])
    return "JMESPath does not allow this here; see jmespath.org for its syntax"


def _trap(
    text: str, fields: tuple[str, ...], before: _Token, token: _Token, after: list[_Token]
) -> str | None:
    if token["type"] == "literal" and text[token["start"]] == "`":
        return _bad_literal(text[token["start"] + 1 :][: token["end"] - 1])
    if token["type"] == "not" and _after_operand(after) in ("dot", "filter", "flatten"):
        return "! takes only the first step of a path; put the path in parentheses: !(payload.a)"
    if token["type"] not in _NAMES:
        return None
    name, following = token["value"], after[0]["type"]
    if following == "lparen":
        return _bad_call(name, after[1:])
    if before["type"] == "pipe" and name in fields and name in ("topic", "payload"):
        return f"| hands its left side on; write || for or, or @.{name} for a part of that side"
    if before["type"] == "dot" or following in ("colon", "dot"):
        return None
    if token["type"] == "unquoted_identifier" and name.lower() in ("true", "false", "null"):
        return f"this is a field named {name}; for the value, use backticks: `{name.lower()}`"
    if token["type"] == "quoted_identifier" and before["type"] in _COMPARATORS:
        return f"double quotes name a field; text goes in single quotes: '{name}'"
    return None


def _after_operand(tokens: list[_Token]) -> str:
    """The kind of token that follows a name, with any arguments and indexes."""
    depth = int(tokens[0]["type"] in _OPENING)
    for token in tokens[1:]:
        if not depth and token["type"] not in ("lparen", "lbracket"):
            break
        depth += (token["type"] in _OPENING) - (token["type"] in _CLOSING)
    return str(token["type"])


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
        cure = f"did you mean {near[0]}()?" if near else f"choose from {known}"
        return f"there is no function {name}(); {cure}"
    depth, given = 0, int(inside[0]["type"] != "rparen")
    for token in inside:
        depth += (token["type"] in _OPENING) - (token["type"] in _CLOSING)
        if depth < 0:
            break
        given += depth == 0 and token["type"] == "comma"
    takes: Any = Functions.FUNCTION_TABLE[name]["signature"]
    if given == len(takes) or (given > len(takes) and takes[-1].get("variadic")):
        return None
    wanted = ", ".join(" or ".join(it["types"]) or "any" for it in takes)
    return f"{name}() takes {len(takes)} ({wanted}), and is given {given}"


def _no_such_field(name: str, fields: tuple[str, ...]) -> str:
    if near := get_close_matches(name.lower(), fields, n=1):
        return f"there is no field {name}; did you mean {near[0]}?"
    inner = "payload" if "payload" in fields else "requests[].payload"
    return (
        f"there is no field {name}, only {', '.join(fields)}; "
        f"write {inner}.{name} for a part of a payload, or '{name}' for text"
    )
