"""Reads a template from the config, renders it, and explains its errors.

An error is shown on the live page, so it never repeats anything from a request. It names the line
and the fields as the template spells them.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from difflib import get_close_matches
from math import isfinite
from pathlib import Path
from traceback import walk_tb
from typing import Any, NamedTuple

from jinja2 import TemplateError, TemplateSyntaxError, UndefinedError, nodes

from tarry.config.stream.rendering import LimitError, Meter, TooLargeError, Work, WrongTypeError
from tarry.config.stream.template.sandbox import SANDBOX, instrument
from tarry.config.stream.template.values import METER, MissingError, nanoseconds_in, read_zone
from tarry.config.table import CONFIG_BYTES, read_text
from tarry.core.values import BadValueError, short_repr

TEMPLATE_LENGTH = 65_536
TABLE_DEPTH = 32

# Jinja turns each carriage return into a newline. This rare space stands in while Jinja parses.
_CARRIAGE_RETURN = "\u205f"
_JINJA_NAMES = {*SANDBOX.globals, "caller", "kwargs", "loop", "self", "varargs"}
_FILTERS_WITH_A_PATH = ("groupby", "rejectattr", "selectattr")
_TYPE_NAMES = {
    "str": "text", "int": "number", "float": "number", "NoneType": "null", "dict": "object",
    "bool": "boolean",
}  # fmt: skip


class _Place(NamedTuple):
    """An expression of a template: its line, and the fields that it reads."""

    line: int
    paths: list[str]


class TextTemplate:
    """A template that gives text. `label` names it in errors, such as "template.text"."""

    is_json = False

    def __init__(self, source: str, label: str, config: Path) -> None:
        if len(source) > TEMPLATE_LENGTH:
            raise ValueError(f"is longer than {TEMPLATE_LENGTH} characters")
        self.source = source
        self._label = label
        self._places: list[_Place] = []
        try:
            tree = _parse(source)
            _check(tree)
            names = [*tree.find_all(nodes.Name)]
            own = {it.name for it in names if it.ctx != "load"}
            own |= {it.name for it in tree.find_all(nodes.Macro)}
            # The names that the template expects the command to have.
            self.fields = {it.name for it in names} - own - _JINJA_NAMES
            self.paths = [*dict.fromkeys(_paths(tree))]
            self._places = _number_expressions(tree)
            self._template = SANDBOX.from_string(instrument(tree))
        except TemplateSyntaxError as error:
            raise self._mistake(error, config) from None
        except (RecursionError, SyntaxError, MemoryError):
            raise ValueError("is nested too deeply, or repeats an argument") from None

    def render(self, command: Mapping[str, Any], meter: Meter, most: int) -> Work[str]:
        """Render the text. Raises BadValueError on failure, or past `most` characters."""
        pieces, length = [], 0
        METER.set(meter)
        try:
            # `Template.generate` would spend far longer on the traceback of each error.
            context = self._template.new_context(dict(command))
            for piece in self._template.root_render_func(context):
                if piece:  # Each pass through a loop gives an empty piece.
                    pieces.append(piece)
                length += len(piece)
                if length > most:
                    raise TooLargeError(f"the result is larger than the limit of {most} bytes")
                if meter.should_pause:
                    yield meter.pause()
                    METER.set(meter)
        except Exception as error:  # A filter can raise anything for a value that it cannot use.
            raise self._explain(error) from None
        return "".join(pieces)

    def _mistake(self, error: TemplateSyntaxError, config: Path) -> ValueError:
        line = self._places[error.lineno - 1].line if self._places else error.lineno
        text = "".join(self.source.split("\n")[line - 1 : line]).strip()
        where = f"line {line} of the template"
        line_in_file = _line_in(config, text)
        if line_in_file:
            where += f", line {line_in_file} of the file"
        return ValueError(f"{where} ({short_repr(text)}): {error.message}")

    def _explain(self, error: Exception) -> BadValueError:
        place = self._place_of(error)
        where = f"{self._label}, line {place.line}" if place else self._label
        paths = place.paths if place else []
        if isinstance(error, LimitError):
            return type(error)(f"{where}: {error}")
        if isinstance(error, RecursionError):
            return LimitError(f"{where}: a macro or a value is nested too deeply")
        if isinstance(error, MissingError) and not error.message:
            return BadValueError(f"{where}: {_missing(error.name, paths, self.paths)}")
        if paths:
            where = f"{where}: {', '.join(paths)}"
        if isinstance(error, TypeError | AttributeError | WrongTypeError):
            return WrongTypeError(f"{where}: {_in_json_terms(str(error))}")
        if isinstance(error, BadValueError | UndefinedError):
            return BadValueError(f"{where}: {error}")
        if isinstance(error, ZeroDivisionError):
            return BadValueError(f"{where}: division by zero")
        if isinstance(error, OverflowError):
            return BadValueError(f"{where}: a number is too large to calculate with")
        kind = "the template" if isinstance(error, TemplateError) else "a filter or a method"
        return BadValueError(f"{where}: {kind} cannot use a value: …", str(error)[:200])

    def _place_of(self, error: Exception) -> _Place | None:
        """The innermost expression of this template that was running."""
        module = self._template.root_render_func.__globals__
        lines = [line for frame, line in walk_tb(error.__traceback__) if frame.f_globals is module]
        if not lines:
            return None
        return self._places[self._template.get_corresponding_lineno(lines[-1]) - 1]


class TableTemplate:
    """A table that gives a JSON object. Each string in it is a template."""

    is_json = True

    def __init__(self, table: Mapping[str, Any], label: str, config: Path) -> None:
        self.source = table
        self._config = config
        self._parts: list[str | TextTemplate] = []  # Finished JSON, and templates of its strings.
        self._add(table, label, "", depth=0)
        templates = [it for it in self._parts if isinstance(it, TextTemplate)]
        self.fields = {name for it in templates for name in it.fields}
        self.paths = [path for it in templates for path in it.paths]

    def render(self, command: Mapping[str, Any], meter: Meter, most: int) -> Work[str]:
        pieces = []
        for part in self._parts:
            if isinstance(part, str):
                pieces.append(part)
            else:
                text = yield from part.render(command, meter, most)
                pieces.append(json.dumps(text, ensure_ascii=False))
        return "".join(pieces)

    def _add(self, value: object, label: str, path: str, depth: int) -> None:
        if depth > TABLE_DEPTH:
            raise ValueError(f"is nested deeper than {TABLE_DEPTH} levels")
        where = path.removeprefix(".")
        if isinstance(value, dict):
            self._parts.append("{")
            for index, (name, item) in enumerate(value.items()):
                comma = "," if index else ""
                self._parts.append(f"{comma}{json.dumps(name, ensure_ascii=False)}:")
                self._add(item, label, f"{path}.{name}", depth + 1)
            self._parts.append("}")
        elif isinstance(value, list):
            self._parts.append("[")
            for index, item in enumerate(value):
                self._parts.append("," if index else "")
                self._add(item, label, f"{path}[{index}]", depth + 1)
            self._parts.append("]")
        elif isinstance(value, str):
            try:
                self._parts.append(TextTemplate(value, label + path, self._config))
            except ValueError as error:
                raise ValueError(f"{where}: {error}") from None
        elif isinstance(value, int) or (isinstance(value, float) and isfinite(value)):
            self._parts.append(json.dumps(value))
        else:
            raise ValueError(f"{where}: JSON has no such value; put it in double quotes")


Template = TextTemplate | TableTemplate


def read_template(value: object, config: Path) -> Template:
    """Read the value of `template` in the file `config`. Raises ValueError."""
    if isinstance(value, str):
        return TextTemplate(value, "template", config)
    if isinstance(value, dict):
        return TableTemplate(value, "template", config)
    raise ValueError('must be text, or a table such as template.text = "{{ count }} changes"')


def _line_in(config: Path, text: str) -> int | None:
    """The line of the config file that has this text, if only one does. tomllib gives no lines."""
    try:
        lines = read_text(config, CONFIG_BYTES).split("\n")
    except ValueError:
        return None
    found = [number for number, line in enumerate(lines, 1) if text in line]
    return found[0] if len(found) == 1 else None


def _parse(source: str) -> nodes.Template:
    if "\r" not in source or _CARRIAGE_RETURN in source:
        return SANDBOX.parse(source)
    tree = SANDBOX.parse(source.replace("\r", _CARRIAGE_RETURN))
    for node in tree.find_all((nodes.TemplateData, nodes.Const)):
        if isinstance(node, nodes.TemplateData):
            node.data = node.data.replace(_CARRIAGE_RETURN, "\r")
        elif isinstance(node, nodes.Const) and isinstance(node.value, str):
            node.value = node.value.replace(_CARRIAGE_RETURN, "\r")
    return tree


def _check(tree: nodes.Template) -> None:
    """Refuse a template that would fail for every command. Jinja finds some faults only later."""
    for node in tree.find_all(nodes.Node):
        try:
            if isinstance(node, nodes.Extends | nodes.Include | nodes.Import | nodes.FromImport):
                raise ValueError("a template cannot load another one; use a macro")
            if isinstance(node, nodes.Test):
                _check_name("test", node.name, sorted(SANDBOX.tests))
            if isinstance(node, nodes.Filter):
                _check_name("filter", node.name, SANDBOX.filter_names)
                _check_arguments(node)
        except ValueError as error:
            raise TemplateSyntaxError(str(error), node.lineno) from None


def _check_name(kind: str, name: str, known: list[str]) -> None:
    if name not in known:
        near = get_close_matches(name, known, n=1)
        hint = f"; did you mean {near[0]}?" if near else ""
        raise ValueError(f"there is no {kind} {name}{hint}")


def _check_arguments(node: nodes.Filter) -> None:
    check: Callable[[Any], object]
    if node.name == "timestamp":
        check, given = nanoseconds_in, node.args[:1]
    elif node.name == "strftime":
        if not node.args and not node.kwargs and not node.dyn_args:
            raise ValueError("strftime needs a format, as in strftime('%H:%M')")
        check, given = read_zone, node.args[1:2]
    else:
        return
    given += [it.value for it in node.kwargs if it.key in ("unit", "zone")]
    for argument in given:
        if isinstance(argument, nodes.Const) and argument.value is not None:
            check(argument.value)


def _number_expressions(tree: nodes.Template) -> list[_Place]:
    """Replace the line number of each statement and output expression with a number of its own.

    Jinja can map a traceback to these numbers. So an error can name the fields of the expression
    that failed, at no cost to a rendering that succeeds.
    """
    places = [_Place(1, [])]
    sources = {
        it.target.name: [*_paths(it.node)]
        for it in tree.find_all(nodes.Assign)
        if isinstance(it.target, nodes.Name)
    }

    def number(node: nodes.Node, expressions: list[nodes.Node]) -> None:
        paths = [path for expression in expressions for path in _paths(expression)]
        # A variable is explained by the fields that it was set from.
        paths = [source for path in paths for source in sources.get(path) or [path]]
        places.append(_Place(node.lineno, [*dict.fromkeys(paths)]))
        node.lineno = len(places)
        for expression in expressions:
            expression.set_lineno(len(places), override=True)

    for statement in [*tree.find_all(nodes.Stmt)]:
        expressions = [it for it in statement.iter_child_nodes() if not isinstance(it, nodes.Stmt)]
        if isinstance(statement, nodes.Output):
            number(statement, [])
            for expression in expressions:
                number(expression, [expression])
        else:
            number(statement, expressions)
    return places


def _paths(node: nodes.Node) -> Iterator[str]:
    """The fields that an expression reads, such as "r.payload.name", in their order."""
    path = _path(node)
    if path:
        yield path
        return
    children = [*node.iter_child_nodes()]
    if isinstance(node, nodes.Call) and isinstance(node.node, nodes.Name | nodes.Getattr):
        children[:1] = node.node.iter_child_nodes()  # The name of a function is not a field.
    for child in children:
        yield from _paths(child)
    named: list[nodes.Node] = []
    if isinstance(node, nodes.Filter) and node.name in _FILTERS_WITH_A_PATH:
        named += node.args[:1]
    if isinstance(node, nodes.Keyword) and node.key == "attribute":
        named.append(node.value)
    yield from (str(it.value) for it in named if isinstance(it, nodes.Const))


def _path(node: nodes.Node) -> str | None:
    match node:
        case nodes.Name(ctx="load"):
            return node.name
        case nodes.Getattr():
            step = f".{node.attr}"
        case nodes.Getitem(arg=nodes.Const(value=value)):
            step = f".{value}" if isinstance(value, str) else f"[{value}]"
        case nodes.Getitem(arg=nodes.Neg(node=nodes.Const(value=value))):
            step = f"[-{value}]"
        case _:
            return None
    start = _path(node.node)
    return start + step if start else None


def _missing(name: object, paths: list[str], all_paths: list[str]) -> str:
    """Describe a missing field. Its name may be from a request, so use the template's spelling."""
    fix = "is missing; if it is optional, give it a default"
    step = rf"(^|[.\[]){re.escape(str(name)[:200])}($|[.\[\]])"
    for path in (*paths, *all_paths):  # A macro may use a missing field that its caller read.
        if re.search(step, path):
            return f"{path} {fix}"
    return f"a field of {', '.join(paths) or 'a value'} {fix}"


def _in_json_terms(message: str) -> str:
    """One of Python's messages about types, with the names that JSON has for them."""
    names = "|".join(_TYPE_NAMES)
    return re.sub(rf"""['"]?\b({names})\b['"]?""", lambda it: _TYPE_NAMES[it[1]], message)[:200]
