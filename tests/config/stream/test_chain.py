from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.support.daemon import stream
from tests.support.engine import Script

WAYS = ["", 'payloads = "text"', 'payloads = "base64"', 'keep = "last"', 'fields.id = "id"']


@settings(max_examples=25)
@given(
    later=st.lists(
        st.tuples(st.sampled_from(WAYS), st.sampled_from([30_000, 50_000])), min_size=1, max_size=2
    ),
    packet=st.sampled_from([None, 30_000]),
    payload=st.sampled_from([b"", b"x" * 300, b'"\\' * 100, b"\xff" * 200]),
)
@example(later=[("", 30_000)] * 20, packet=None, payload=b"")
def test_no_stream_of_a_chain_rejects_a_full_command_of_the_one_before(later, packet, payload):
    lines = [("", 50_000), *later]
    script = Script(
        "".join(
            stream(f"s{n}", way, f"max_bytes = {most}", f'publish = "in/s{n + 1}/{{site}}"')
            for n, (way, most) in enumerate(lines)
        )
    )
    script.engine.limit_packets(packet)
    messages = [(f"in/s0/eu/{n % 7}", payload) for n in range(600)]
    for hop in range(len(lines)):
        script.sent.clear()
        script.send_together(*[(hop * 10, *it) for it in messages]).until(hop * 10 + 5)
        assert script.notices("rejected") == []
        assert hop or len(script.sent) > 1
        messages = [(it.topic, it.payload) for it in script.sent]
