import json

import pytest

from tarry.engine.commands.encode import split
from tarry.engine.records import Outgoing

ID = "01JF3Z5N8Q4T7V2X9B6C0D1E2F"


def command(listed, **changes):
    requests = [{"topic": "t", "payload": [n, "x" * 100, 1.5]} for n in range(listed)]
    whole = dict.fromkeys(["id", "stream", "key", "reason", "opened_at", "due_at", "cost"], ID)
    whole |= {"service": {"nodes": ["a"]}, "count": listed, "requests": requests} | changes
    return Outgoing("s", (), "out", json.dumps(whole).replace("1.5", "1.50e0").encode(), True, ID)


@pytest.mark.parametrize("count", [37, 1_000])
def test_the_parts_share_out_the_requests_as_written_and_keep_the_service(count):
    whole = command(37, count=count)
    parts = split(whole, 1_000)
    read = [json.loads(it.payload) for it in parts]
    assert max(len(it.payload) for it in parts) < 1_000
    assert [r for it in read for r in it["requests"]] == json.loads(whole.payload)["requests"]
    assert sum(it.payload.count(b"1.50e0") for it in parts) == 37
    assert sum(it["count"] for it in read) == count
    assert all(it["service"] == {"nodes": ["a"]} and it["reason"] == "max_bytes" for it in read)
    assert [(it.id, it.retain) for it in parts] == [(it["id"], True) for it in read]
    assert len({ID, *(it.id for it in parts)}) == len(parts) + 1
    assert {(it.id[:10], len(it.id)) for it in parts} == {(ID[:10], 26)}


@pytest.mark.parametrize(
    "whole",
    [
        command(1),
        command(4, service=["x" * 9_000]),
        command(4, more="of a body"),
        Outgoing("s", (), "out", b"bare text \xff" * 100),
    ],
    ids=["one request", "mostly service", "a body", "text"],
)
def test_what_would_not_shrink_or_is_no_command_stays_whole(whole):
    assert split(whole, 100) == [whole]
