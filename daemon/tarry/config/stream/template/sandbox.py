"""Jinja's sandbox, with a limit on time and memory.

Every operation that a template can repeat or enlarge is charged to the meter of the rendering:

- `instrument` adds a charge to each pass through a loop or a macro, and to each comparison, slice
  and piece of output.
- A filter, test or method pays for the size of its arguments. A value can hold the same list many
  times over, so the size is counted to the full depth wherever the operation goes that deep.
- An operation whose result can be far larger than its arguments, such as `*` or `center`, first
  pays for an estimate of the result. So a huge value is refused before it takes any memory.
"""

import re
from collections.abc import Callable, ItemsView, Iterable, Iterator, KeysView, Sized, ValuesView
from functools import wraps
from itertools import chain
from types import GeneratorType
from typing import Any

from jinja2 import Undefined, nodes, pass_context
from jinja2.runtime import Context
from jinja2.sandbox import ImmutableSandboxedEnvironment, SandboxedFormatter
from jinja2.visitor import NodeTransformer

from tarry.config.stream.rendering import LimitError
from tarry.config.stream.template import values
from tarry.config.stream.template.values import (
    CHARACTERS_PER_STEP,
    METER,
    Missing,
    as_text,
    spend,
    spend_on_text,
)
from tarry.core.values import BadValueError

Function = Callable[..., Any]

_NUMBER_BITS = 14_400  # Python prints no integer of more than 4,300 digits.
_CALL_STEPS = 20
_SEQUENCES = (list, tuple, ItemsView, KeysView, ValuesView)
_DATA = (dict, str, list, int, float, type(None))

# Filters and tests that take the same time however large their input is.
_CONSTANT_TIME = {
    "attr", "count", "d", "default", "first", "last", "length",
    "is boolean", "is callable", "is defined", "is false", "is float", "is integer", "is iterable",
    "is mapping", "is none", "is number", "is sameas", "is sequence", "is string", "is true",
    "is undefined",
}  # fmt: skip
# Filters that pass over a list without looking inside its items, or pay for that as they go.
_ONE_PASS = {
    "batch", "items", "join", "list", "map", "reject", "rejectattr", "reverse", "select",
    "selectattr", "slice", "sum", "tojson",
}  # fmt: skip
# Filters that turn their input into text.
_ON_TEXT = {
    "capitalize", "center", "e", "escape", "forceescape", "format", "indent", "lower", "replace",
    "safe", "string", "striptags", "title", "trim", "upper", "urlize", "wordcount", "wordwrap",
}  # fmt: skip
# Filters that run Python code for each word or character.
_SLOW = {"striptags", "title", "urlencode", "urlize", "wordcount", "wordwrap"}


def weigh(value: Any) -> Any:
    """Pay for looking at all of a value, and return the value."""
    meter = METER.get()
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            if len(item) >= CHARACTERS_PER_STEP:
                meter.spend(len(item) // CHARACTERS_PER_STEP)
        elif isinstance(item, dict):
            meter.spend(2 * len(item))
            pending += item
            pending += item.values()
        elif isinstance(item, int | float):
            continue
        elif isinstance(item, _SEQUENCES):
            meter.spend(len(item))
            pending += item
        elif isinstance(item, range):
            meter.spend(len(item))
    return value


# Each of these estimates, in characters, what an operation adds to the size of its arguments or to
# the time of one pass over them. Its parameters are those of the operation.


def _padding(value: object, width: int = 80, *_: object) -> int:
    return width


def _tabs(value: str, tabsize: int = 8) -> int:
    return value.count("\t") * tabsize


def _replacements(s: str, old: object, new: object, count: object = None) -> int:
    return s.count(str(old)) * len(str(new))


def _separators(separator: str, items: Sized) -> int:
    return len(separator) * len(items)


def _indentation(s: str, width: int | str = 4, *_: object, **__: object) -> int:
    return (len(s.splitlines()) + 1) * (len(width) if isinstance(width, str) else width)


def _wrapping(
    s: str, width: int = 79, break_long_words: bool = True, wrapstring: str = "", **_: object
) -> int:
    breaks = len(s) // max(width, 1) + s.count("\n")
    return breaks * len(wrapstring or "") + _rescans(s) // max(width, 1)


def _rescans(value: str, *_: object, **__: object) -> int:
    return sum(len(word) ** 2 for word in value.split()) // CHARACTERS_PER_STEP


def _tags(value: str) -> int:
    return value.count("<") * len(value) // CHARACTERS_PER_STEP


def _groups(value: object, linecount: int = 0, fill_with: object = None, slices: int = 0) -> int:
    return (linecount + slices) * CHARACTERS_PER_STEP


def _digits(value: object, precision: int = 0, method: object = None) -> int:
    return precision * precision


def _percent_fields(template: str, *arguments: object, **named: object) -> int:
    given = [*arguments, *named.values()]
    start = "[%)]" if named else "%"  # A width follows the name in `%(name)10s`.
    widths = sum(map(int, re.findall(rf"{start}[-+ #0]*(\d+)", template)))
    widths += sum(map(int, re.findall(r"\.(\d+)[a-zA-Z]", template)))
    if "*" in template:
        widths += sum(abs(it) for it in given if isinstance(it, int))
    longest = max((len(it) for it in named.values() if isinstance(it, str)), default=0)
    return widths + template.count("%(") * longest


_FILTER_GROWTH: dict[str, Function] = {
    "batch": _groups,
    "center": _padding,
    "indent": _indentation,
    "replace": _replacements,
    "round": _digits,
    "slice": _groups,
    "striptags": _tags,
    "urlize": _rescans,
    "wordwrap": _wrapping,
}
_METHOD_GROWTH: dict[str, Function] = {
    **dict.fromkeys(("center", "ljust", "rjust", "zfill"), _padding),
    "expandtabs": _tabs,
    "join": _separators,
    "replace": _replacements,
}
# These have no use on JSON data, and could not be metered without estimates of their own.
_HIDDEN_METHODS = {
    "encode", "format_map", "fromkeys", "maketrans", "striptags", "to_bytes", "translate",
}  # fmt: skip


def _metered(name: str, function: Function) -> Function:
    """A filter or a test that pays for its work."""
    first = 1 if hasattr(function, "jinja_pass_arg") else 0  # Jinja puts its own argument first.
    constant_time = name in _CONSTANT_TIME
    growth = _FILTER_GROWTH.get(name)

    @wraps(function)
    def metered(*given: Any, **named: Any) -> Any:
        spend(8)
        if constant_time:
            return function(*given, **named)
        value, *arguments = given[first:]
        value = _pay_for_input(name, value)
        if arguments or named:
            arguments = [_pay_for_argument(name, it) for it in arguments]
            weigh(named)
        if growth:
            spend_on_text(growth(value, *arguments, **named))
        result = function(*given[:first], value, *arguments, **named)
        if isinstance(result, GeneratorType):
            return _metered_items(result)
        if isinstance(result, str):
            spend_on_text(len(result))
        return result

    return metered


def _pay_for_input(name: str, value: Any) -> Any:
    if name in _ON_TEXT:
        value = as_text(value)
    elif isinstance(value, Missing):
        str(value)  # This raises. Some filters would take a missing field for an empty one.
    else:
        if isinstance(value, Iterator):
            value = list(value)
        if isinstance(value, Sized):
            is_one_text = isinstance(value, str) and name in ("tojson", "truncate")
            spend(0 if is_one_text else 3 * len(value))
        if name not in _ONE_PASS:
            weigh(value)
    if name in _SLOW and isinstance(value, str):
        spend(len(value))
    return value


def _pay_for_argument(name: str, value: Any) -> Any:
    if name == "is in" and isinstance(value, dict):
        return value  # A lookup does not depend on the size of the object.
    return weigh(value)


def _metered_items(items: Iterable[Any]) -> Iterator[Any]:
    meter = METER.get()
    for item in items:
        meter.spend(3)
        yield item


def _join(value: Iterable[Any], d: object = "", attribute: str | int | None = None) -> str:
    if attribute is not None:
        value = SANDBOX.attributes(value, attribute)
    separator = as_text(d)
    parts = [as_text(item) for item in value]
    spend_on_text(len(separator) * len(parts))
    return separator.join(parts)


def _sum(iterable: Iterable[Any], attribute: str | int | None = None, start: Any = 0) -> Any:
    """Jinja's filter, except that it joins lists in linear time."""
    if attribute is not None:
        iterable = SANDBOX.attributes(iterable, attribute)
    if isinstance(start, list | tuple):
        return list(_metered_items(chain(start, *iterable)))
    return sum(iterable, start)


def _format(value: str, *arguments: Any, **named: Any) -> str:
    return _percent(value, named or arguments)


def _percent(template: str, given: Any) -> str:
    if isinstance(given, dict) and "%(" in template:
        given = {name: _formattable(it) for name, it in weigh(given).items()}
        spend_on_text(_percent_fields(template, **given))
    else:
        given = tuple(map(_formattable, given if isinstance(given, tuple) else [given]))
        spend_on_text(_percent_fields(template, *given))
    spend(_CALL_STEPS + len(template))
    result: str = template % given
    return result


def _formattable(value: object) -> object:
    """A number stays a number, for a format such as `%.1f`. Anything else becomes text."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return value if is_number else as_text(value)


class _Formatter(SandboxedFormatter):
    """`str.format`, paying for each field."""

    def convert_field(self, value: Any, conversion: str | None) -> Any:
        return super().convert_field(_formattable(value), conversion)

    def format_field(self, value: Any, format_spec: str) -> Any:
        spend(_CALL_STEPS)
        spend_on_text(sum(map(int, re.findall(r"\d+", format_spec))))
        return super().format_field(value, format_spec)


def _pay_for_arithmetic(operator: str, left: Any, right: Any) -> None:
    if isinstance(left, int) and isinstance(right, int):
        bits = left.bit_length() + right.bit_length()
        if operator == "**" and abs(left) > 1:
            bits = (left.bit_length() - 1) * right
        if bits > _NUMBER_BITS and operator in ("*", "**"):
            raise LimitError("a number would have more than 4,300 digits")
        spend(2 + max(bits, 0) // 16)
    elif operator == "*" and isinstance(left, int) and isinstance(right, str | list | tuple):
        _pay_for_copy(right, left)
    elif operator == "*" and isinstance(right, int):
        _pay_for_copy(left, right)
    else:
        _pay_for_copy(left)
        _pay_for_copy(right)


def _pay_for_copy(value: Any, times: int = 1) -> Any:
    if isinstance(value, str):
        spend_on_text(len(value) * times)
    elif isinstance(value, _SEQUENCES):
        spend(1 + len(value) * max(times, 0) // 2)
    return value


def _range(*bounds: int) -> range:
    numbers = range(*bounds)
    spend(len(numbers[: 2**62]))
    return numbers


def _pay_for_pass(steps: int) -> str:
    METER.get().spend(steps)
    return ""


def _pay_for_search(container: Any) -> Any:
    return _pay_for_argument("is in", container)


class _Sandbox(ImmutableSandboxedEnvironment):
    intercepted_binops = frozenset(("+", "-", "*", "/", "//", "%", "**"))

    def __init__(self) -> None:
        super().__init__(undefined=Missing, keep_trailing_newline=True, optimized=False)
        # Each attempt must send the same bytes, so nothing may be random.
        del self.filters["random"], self.globals["lipsum"]
        self.globals["range"] = _range
        self.filters.update(
            format=_format,
            join=_join,
            pprint=lambda value: values.tojson(value, indent=2),
            strftime=values.strftime,
            sum=_sum,
            timestamp=values.timestamp,
            tojson=values.tojson,
        )
        self.filters = {name: _metered(name, it) for name, it in self.filters.items()}
        tests: dict[str, Any] = self.tests
        self.tests = {name: _metered(f"is {name}", it) for name, it in tests.items()}
        self.filter_names = sorted(self.filters)
        # The steps that `instrument` inserts. A template cannot spell these names.
        self.filters.update(
            {
                "pay for pass": _at_run_time(_pay_for_pass),
                "pay for copy": _at_run_time(_pay_for_copy),
                "pay for search": _at_run_time(_pay_for_search),
                "weigh all": _at_run_time(weigh),
                "as text": _at_run_time(as_text),
                "find method": _at_run_time(self._method),
            }
        )

    def getattr(self, obj: Any, attribute: str) -> Any:
        """`a.b` on data is always a field, so a payload can have its own `items` or `title`."""
        if type(obj) is dict and attribute in obj:
            return obj[attribute]
        return self.getitem(obj, attribute)

    def getitem(self, obj: Any, argument: Any) -> Any:
        if isinstance(argument, Missing):
            return argument
        if isinstance(argument, tuple):
            weigh(argument)
        if isinstance(obj, _DATA):
            try:
                return obj[argument]  # type: ignore[index]
            except (TypeError, LookupError):
                return Missing(name=argument)
        if isinstance(obj, Missing):
            return obj
        if isinstance(argument, str):
            return super().getattr(obj, argument)
        return super().getitem(obj, argument)

    def attributes(self, items: Iterable[Any], path: str | int) -> Iterator[Any]:
        steps = [int(it) if it.isdecimal() else it for it in str(path).split(".")]
        for item in items:
            for step in steps:
                item = self.getitem(item, step)
            yield item

    def is_safe_attribute(self, obj: Any, attr: str, value: Any) -> bool:
        return attr not in _HIDDEN_METHODS and super().is_safe_attribute(obj, attr, value)

    def unsafe_undefined(self, obj: Any, attribute: str) -> Undefined:
        raise BadValueError(
            "a template cannot use this method or attribute; to collect values, use namespace()"
        )

    def wrap_str_format(self, value: Any) -> Function | None:
        template = getattr(value, "__self__", None)
        if not isinstance(template, str) or value.__name__ != "format":
            return None

        def format_text(*arguments: Any, **named: Any) -> str:
            spend(len(template))
            return _Formatter(self).vformat(template, arguments, named)

        return format_text

    def call(self, context: Context, function: Any, /, *arguments: Any, **named: Any) -> Any:
        spend(_CALL_STEPS + len(arguments) + len(named))
        owner = getattr(function, "__self__", None)
        if function is dict or isinstance(owner, (*_DATA[:-1], *_SEQUENCES)):
            arguments = tuple(list(it) if isinstance(it, Iterator) else it for it in arguments)
            self._pay_for_method(owner, function.__name__, arguments, named)
        return super().call(context, function, *arguments, **named)

    def call_binop(self, context: Context, operator: str, left: Any, right: Any) -> Any:
        if operator == "%" and isinstance(left, str):
            return _percent(left, right)
        _pay_for_arithmetic(operator, left, right)
        return self.binop_table[operator](left, right)

    def _method(self, owner: Any, name: str) -> Any:
        """The function that `owner.name(…)` calls."""
        if isinstance(owner, Missing):
            return owner
        if isinstance(owner, _DATA) and not hasattr(owner, name):
            raise AttributeError(f"{type(owner).__name__} has no method {name}")
        return super().getattr(owner, name)

    def _pay_for_method(
        self, owner: Any, name: str, arguments: tuple[Any, ...], named: dict[str, Any]
    ) -> None:
        weigh(arguments)
        if isinstance(owner, dict):
            spend(len(owner) if name == "copy" else 0)
            return
        weigh(owner)
        if isinstance(owner, str) and "split" in name:
            spend(len(owner) // 2)
        if isinstance(owner, str) and name in _METHOD_GROWTH:
            options = {"tabsize": named["tabsize"]} if "tabsize" in named else {}
            spend_on_text(_METHOD_GROWTH[name](owner, *arguments, **options))


def _at_run_time(function: Function) -> Function:
    """Keep Jinja from running a filter while it compiles, by having the filter take the context."""
    return pass_context(lambda _context, *arguments: function(*arguments))


SANDBOX = _Sandbox()


def instrument(tree: nodes.Template) -> nodes.Template:
    """Add charges for the operations that Jinja compiles to plain Python."""
    _Instrumenter().visit(tree)
    tree.body.insert(0, nodes.Output([_charge(tree)], lineno=1))
    tree.set_environment(SANDBOX)
    return tree


def _through(name: str, node: nodes.Expr, *arguments: nodes.Expr) -> nodes.Filter:
    return nodes.Filter(node, name, [*arguments], [], None, None, lineno=node.lineno)


def _charge(block: nodes.Node) -> nodes.Filter:
    """An expression that pays for one pass through a block, and gives empty text."""
    return _through("pay for pass", nodes.Const(_steps(block), lineno=block.lineno))


def _steps(node: nodes.Node) -> int:
    if isinstance(node, nodes.TemplateData):
        return 1 + len(node.data) // CHARACTERS_PER_STEP
    return 1 + sum(map(_steps, node.iter_child_nodes()))


class _Instrumenter(NodeTransformer):
    def generic_visit(self, node: nodes.Node, *_: Any, **__: Any) -> nodes.Node:
        super().generic_visit(node)
        match node:
            case nodes.For() | nodes.Macro() | nodes.CallBlock() | nodes.Block():
                # The charge is also empty output, at which the rendering can pause.
                node.body.insert(0, nodes.Output([_charge(node)], lineno=node.lineno))
                if isinstance(node, nodes.For) and node.test:
                    test: Any = node.test
                    node.test = nodes.Or(_charge(test), test, lineno=test.lineno)
            case nodes.Output() | nodes.Concat():
                node.nodes = [
                    it if isinstance(it, nodes.TemplateData) else _through("as text", it)
                    for it in node.nodes
                ]
            case nodes.Compare():
                self._charge_comparison(node)
            case nodes.Pair():
                node.key = _through("weigh all", node.key)
            case nodes.Getitem(arg=nodes.Slice()):
                return _through("pay for copy", node)
            case nodes.Call(node=nodes.Getattr(node=owner, attr=name)):
                node.node = _through("find method", owner, nodes.Const(name))
        return node

    def _charge_comparison(self, node: nodes.Compare) -> None:
        first = node.ops[0]
        is_search = first.op in ("in", "notin")
        if is_search or not isinstance(first.expr, nodes.Const):
            node.expr = _through("weigh all", node.expr)
        for operand in node.ops:
            if operand.op in ("in", "notin"):
                operand.expr = _through("pay for search", operand.expr)
            elif not isinstance(operand.expr, nodes.Const):
                operand.expr = _through("weigh all", operand.expr)
