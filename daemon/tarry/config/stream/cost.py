"""The `cost` table of a stream."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

from tarry.config.factory import read_python_cost
from tarry.config.table import Table, flag, many, one_of, span
from tarry.core.capacity import TREE_DEPTH
from tarry.core.costs.line import Line
from tarry.core.costs.model import CostModel
from tarry.core.costs.resources import Coverage, Fixed, Tree

LEARNING = ("learn", "worth")  # Every model has these keys.
NEEDS_HANDLER = "has no effect without a handler; use run or post, set done, or remove it"

_FIRST_GUESS = {"model": "fixed", "setup": "1s"}
MODEL_KEYS = {
    "fixed": ("setup",),
    "tree": ("setup", "levels", "edges"),
    "line": ("setup", "per_unit"),
    "coverage": ("setup", "weights", "default_weight"),
    "python": ("factory", "options"),
}


class Cost(NamedTuple):
    """The checked contents of a `cost` table."""

    model: CostModel
    name: str
    learn: bool
    worth: float
    meaning: dict[str, Any]  # Equal for two tables that differ only in spelling.


def cost_table(stream: Table, name: str) -> Table:
    """A stream's `cost` as a table. A duration is short for the fixed model with that setup."""
    written = stream.values.get(name, {})
    if isinstance(written, dict):
        return stream.table(name)
    stream.get(name, span)  # Report a mistake under `cost`, which is the key that was written.
    return replace(stream, values={name: {"model": "fixed", "setup": written}}).table(name)


def read_cost(table: Table, has_handler: bool) -> Cost:
    """Read a `cost` table. A stream with a handler may leave it out, and then learns its cost."""
    weights = {key: it for key, it in table.values.items() if key not in LEARNING}
    guessed = has_handler and not weights
    learn = table.default("learn", flag, guessed)
    worth = table.default("worth", _worth, 1)
    if not has_handler and (learn or worth != 1):
        raise table.error("learn" if learn else "worth", NEEDS_HANDLER)
    table = replace(table, values=_FIRST_GUESS if guessed else weights)
    name = str(table.values.get("model")).strip().lower()
    if learn and name == "python":
        raise table.error("learn", "a python model has no weights to learn; remove it")
    model = _model(table)
    meaning = {"model": name, **_weights(table), "learn": learn, "worth": worth}
    return Cost(model, name, learn, worth, meaning)


def _model(table: Table) -> CostModel:
    if "model" not in table.values:
        table.allow(
            "model", *dict.fromkeys(it for keys in MODEL_KEYS.values() for it in keys), *LEARNING
        )
    model = table.need("model", one_of(*MODEL_KEYS), f'"fixed" under [{table.path}]')
    table.allow("model", *MODEL_KEYS[model], *LEARNING)
    setup = table.default("setup", span, 0)
    match model:
        case "python":
            return read_python_cost(table)
        case "tree":
            levels = table.default("levels", many(span, '["500ms", "100ms"]'), [])
            if len(levels) > TREE_DEPTH:
                raise table.error("levels", f"a tree has at most {TREE_DEPTH} levels")
            with table.blaming("edges"):
                return Tree(setup=setup, levels=levels, edges=table.table("edges").each(_weight))
        case "line":
            return Line(setup=setup, per_unit=table.need("per_unit", span, '"1s"'))
        case "coverage":
            return Coverage(
                setup=setup,
                weights=table.table("weights").each(_weight),
                default_weight=table.get("default_weight", span),
            )
    return Fixed(setup=setup)


def _weight(value: object) -> int:
    if isinstance(value, dict):
        raise ValueError('a name with a dot goes in quotes, as in "app.css" = "1s"')
    return span(value)


def _worth(value: object) -> float:
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9]*\.?[0-9]+\s*", value):
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 1e-6 <= value <= 1e6:
        raise ValueError("must be a number from 0.000001 to 1000000, such as 2 or 0.5")
    return float(value)


def _weights(table: Table) -> dict[str, Any]:
    """The keys of a valid table in one canonical spelling."""
    levels = [span(level) for level in table.values.get("levels", [])]
    while levels and not levels[-1]:
        levels.pop()
    module, _, function = table.values.get("factory", "").partition(":")
    return {
        "setup": table.default("setup", span, 0),
        "levels": levels,
        "edges": {name.strip("/"): it for name, it in table.table("edges").each(span).items()},
        "per_unit": table.get("per_unit", span),
        "weights": table.table("weights").each(span),
        "default_weight": table.get("default_weight", span),
        "factory": (module.strip().removesuffix(".py"), function.strip()),
        "options": table.table("options").values,
    }
