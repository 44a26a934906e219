"""Traces and streams from text."""

import io
import tomllib

import pytest

from tarry.config.load import read_settings
from tarry.errors import InputError
from tarry.traces.trace import Hints, read_trace
from tests.support.daemon import stream

TREE = stream("s", 'cost.levels = ["1s", "1s"]', setup="2s", max_wait="off")
LINE = stream("s", 'cost.model = "line"', 'cost.per_unit = "1s"', setup="0s", max_wait="off")


def settings(config):
    return read_settings(tomllib.loads(config), None, {})


def read(content, config=TREE, notes=None, **hints):
    """The trace in `content`, text or bytes. What the reader says is added to `notes`."""
    file = io.BytesIO(content.encode() if isinstance(content, str) else content)
    say = [].append if notes is None else notes.append
    return read_trace(file, "trace", settings(config).streams, Hints(**hints), say)


def refusal(content, config=TREE, **hints):
    with pytest.raises(InputError) as raised:
        read(content, config, **hints)
    return str(raised.value)


def rows(trace):
    """Seconds from the first request, and the location."""
    pairs = zip(trace.times, trace.requests, strict=True)
    return [(time / 1e6, request.footprint.location) for time, request in pairs]
