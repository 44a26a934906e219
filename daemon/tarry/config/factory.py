"""Loads the user's function for the python cost model, and limits the time that it may take.

Only the config can name this function. It runs on the daemon's one event loop.
"""

import hashlib
import importlib
import inspect
import json
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path
from typing import Any

from tarry.config.table import Table, text
from tarry.core.costs.python import CostFunction, NoAnswerError, PythonCost, describe_error
from tarry.core.values import short_repr

# The time limit counts ticks and not elapsed time, so suspending the process does not trigger it.
TICK = 0.05  # In seconds.
LIMIT = 100  # The ticks that one call may take.
# After one overrun, the limit drops to this many times the slowest answer so far. Otherwise a flood
# of requests that hang the function would stall the daemon for LIMIT ticks each.
_MARGIN = 5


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
    """Copy an option, so that the factory cannot change the table that the journal stores."""
    try:
        return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError):
        raise ValueError("an option cannot be a date, a time, inf or nan; quote it") from None


def _names(value: object) -> Iterator[str]:
    """Every string in the options. If they hold a price list, these are sample locations."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _names(item)


@contextmanager
def _importable(folder: Path) -> Iterator[None]:
    """Let the module import its neighbours. Its folder is searched last, so it shadows nothing."""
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
            fix = f"create {path}.py, or install it where Tarry is installed"
            raise ValueError(f"there is no module {module}; {fix}") from None
        raise ValueError(f"importing {module} raised {describe_error(error)}") from None
    factory: object = loaded
    for part in name.split("."):
        factory = getattr(factory, part, None)
    if not callable(factory):
        raise ValueError(f"the module {module} has no function or class {name}")
    return factory


def _package(folder: Path) -> str:
    """Make the folder a package, so that a user's `queue.py` cannot clash with Python's."""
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


class _Overrun(BaseException):
    """Raised inside the function. An `except Exception` there does not catch it."""


class TimeLimited:
    """A cost function that an alarm signal interrupts. Only the main thread is limited."""

    def __init__(self, function: CostFunction) -> None:
        self._function = function
        self._limit = LIMIT
        self._slowest = 0
        self._ticks: int | None = None  # The ticks of the running call, if there is one.

    def __call__(self, requests: Counter[str]) -> object:
        if threading.current_thread() is not threading.main_thread():
            return self._function(requests)
        handler = signal.signal(signal.SIGALRM, self._tick)
        timer = signal.setitimer(signal.ITIMER_REAL, TICK, TICK)
        try:
            return self._timed(requests)
        except _Overrun:
            self._limit = min(_MARGIN * (self._slowest + 1), LIMIT)
            raise NoAnswerError("the cost function gave no answer within its time limit") from None
        finally:
            signal.setitimer(signal.ITIMER_REAL, *timer)
            signal.signal(signal.SIGALRM, handler)

    def _timed(self, requests: Counter[str]) -> object:
        self._ticks = 0
        try:
            answer = self._function(requests)
            self._slowest = max(self._slowest, self._ticks)
            return answer
        finally:
            self._ticks = None

    def _tick(self, *_: object) -> None:
        if self._ticks is not None:
            self._ticks += 1
            if self._ticks >= self._limit:
                raise _Overrun
