"""Loads the user's function for the python model. Nothing but the config can name it."""

import hashlib
import importlib
import inspect
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path
from typing import Any

from tarry.config.table import Table, text
from tarry.config.time_limit import TimeLimited
from tarry.core.costs.evaluate import describe_error
from tarry.core.costs.python import PythonCost
from tarry.core.values import short_repr


def read_python_cost(table: Table) -> PythonCost:
    module, name = table.need("factory", _reference, '"my_costs:make"')
    options = table.table("options").each(_option)
    with _importable(table.folder):
        with table.blaming("factory"):
            factory = _find(table.folder, module, name)
        with table.blaming("options"):
            _check_call(factory, name, options)
        try:
            function = factory(**options)
            samples = getattr(function, "samples", None)
            samples = list(_names([*options.values()]) if samples is None else samples)
        except (Exception, SystemExit) as error:
            raise table.error("factory", f"{name} raised {describe_error(error)}") from None
    if not callable(function):
        raise table.error(
            "factory", f"{name} must return the cost function, not {short_repr(function)}"
        )
    return PythonCost(TimeLimited(function), samples)


def _reference(value: object) -> tuple[str, str]:
    module, _, name = (part.strip() for part in text(value).partition(":"))
    module = module.removesuffix(".py")
    if not all(part.isidentifier() for part in f"{module}.{name}".split(".")):
        raise ValueError('must be like "my_costs:make", for make() in my_costs.py beside this file')
    return module, name


def _option(value: object) -> Any:
    """A copy, so that the factory cannot change the table that the journal stores."""
    try:
        return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError):
        raise ValueError("an option cannot be a date, a time, inf or nan; quote it") from None


def _names(value: object) -> Iterator[str]:
    """The text among the options: where a function has a price list, these are its locations."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _names(item)


@contextmanager
def _importable(folder: Path) -> Iterator[None]:
    """Let the module import its neighbours. They come last, so they hide nothing of ours."""
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        with suppress(ValueError):
            sys.path.remove(str(folder))


def _find(folder: Path, module: str, name: str) -> Callable[..., object]:
    try:
        path = folder.joinpath(*module.split("."))
        beside = path.with_suffix(".py").is_file() or (path / "__init__.py").is_file()
        loaded = importlib.import_module(f"{_package(folder)}.{module}" if beside else module)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            cure = f"create {path}.py, or install it where Tarry is installed"
            raise ValueError(f"there is no module {module}; {cure}") from None
        raise ValueError(f"importing {module} raised {describe_error(error)}") from None
    factory: object = loaded
    for part in name.split("."):
        factory = getattr(factory, part, None)
    if not callable(factory):
        raise ValueError(f"the module {module} has no function or class {name}")
    return factory


def _package(folder: Path) -> str:
    """The folder as a package, so that its `queue.py` neither is nor replaces Python's."""
    name = f"tarry_config_{hashlib.sha256(bytes(folder.absolute())).hexdigest()[:12]}"
    if name not in sys.modules:
        spec = ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = [str(folder.absolute())]
        sys.modules[name] = module_from_spec(spec)
    return name


def _check_call(factory: Callable[..., object], name: str, options: dict[str, Any]) -> None:
    try:
        signature = inspect.signature(factory)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(**options)
    except TypeError as error:
        takes = ", ".join(signature.parameters) or "no options"
        raise ValueError(f"{error}; {name} takes {takes}") from None
