"""The `cost` table of a stream."""

from tarry.config.factory import read_python_cost
from tarry.config.table import Table, many, one_of, span
from tarry.core.costs.line import Line
from tarry.core.costs.model import CostModel
from tarry.core.costs.resources import Coverage, Fixed, Tree
from tarry.core.limits import TREE_DEPTH

LEARNING = ("learn", "worth")  # keys of any model, which the stream reads

_KEYS = {
    "fixed": ("setup",),
    "tree": ("setup", "levels", "edges"),
    "line": ("setup", "per_unit"),
    "coverage": ("setup", "weights", "default_weight"),
    "python": ("factory", "options"),
}


def read_cost(table: Table) -> CostModel:
    if "model" not in table.values:
        table.allow(
            "model", *dict.fromkeys(it for keys in _KEYS.values() for it in keys), *LEARNING
        )
    model = table.need("model", one_of(*_KEYS), f'"fixed" under [{table.path}]')
    table.allow("model", *_KEYS[model], *LEARNING)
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
