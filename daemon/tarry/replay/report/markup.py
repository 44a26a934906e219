"""HTML and SVG as trees. Text is escaped when a tree is written, so it never becomes markup."""

import math
from collections.abc import Iterable
from xml.etree.ElementTree import Element

WIDTH = 960  # The width of every chart, in SVG units.

Child = Element | str | Iterable["Child"] | None


def tag(spelling: str, *children: Child, **attributes: str | float) -> Element:
    """`spelling` is a name and its classes, as in "rect.bar.wait"."""
    name, *classes = spelling.split(".")
    element = Element(name, {"class": " ".join(classes)} if classes else {})
    for attribute, value in attributes.items():
        written = value if isinstance(value, str) else f"{round(value, 1):g}"
        element.set(attribute.replace("_", "-"), written)
    _append(element, children)
    return element


def chart(description: str, width: int, height: float, *children: Child) -> Element:
    drawing = tag(
        "svg", children, viewBox=f"0 0 {width} {height}", role="img", aria_label=description
    )
    return tag("div.scroll", drawing)


def legend(**meanings: str) -> Element:
    return tag("p.legend", (tag("span", tag(f"i.{kind}"), text) for kind, text in meanings.items()))


def ticks(low: float, high: float, most: int = 8) -> list[float]:
    """Round values from `low` to `high`."""
    size = 10 ** math.floor(math.log10((high - low) / most))
    step = next(size * it for it in (1, 2, 5, 10) if size * it * most >= high - low)
    return [step * it for it in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _append(element: Element, child: Child) -> None:
    if isinstance(child, Element):
        element.append(child)
    elif isinstance(child, str) and len(element):
        element[-1].tail = (element[-1].tail or "") + child
    elif isinstance(child, str):
        element.text = (element.text or "") + child
    else:
        for each in child or ():
            _append(element, each)
