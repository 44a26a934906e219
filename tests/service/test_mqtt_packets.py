"""Cutting bytes into packets, however they arrive."""

from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paho.mqtt.exception import MalformedPacket
from paho.mqtt.properties import VariableByteIntegers

from tarry.service.mqtt.packets import Splitter

CONNACK = (0x20, b"\0\0")
SIZES = st.sampled_from([0, 1, 2, 127, 128, 16_383, 16_384])


def encoded(packets):
    return b"".join(bytes([a]) + VariableByteIntegers.encode(len(b)) + b for a, b in packets)


@settings(max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 255), SIZES), max_size=5), st.data())
def test_the_packets_are_the_same_wherever_the_bytes_are_cut(shapes, data):
    packets = [CONNACK, *((head, bytes([head]) * size) for head, size in shapes)]
    stream = encoded(packets)
    cuts = sorted({0, len(stream)} | data.draw(st.sets(st.integers(0, len(stream)))))
    splitter = Splitter()
    assert [it for a, b in pairwise(cuts) for it in splitter.feed(stream[a:b])] == packets


def test_a_packet_comes_with_its_last_byte():
    splitter = Splitter()
    for packet in [CONNACK, (0x30, bytes(200)), (0xD0, b""), (0x30, bytes(16_384))]:
        *early, last = [splitter.feed(bytes([byte])) for byte in encoded([packet])]
        assert (any(early), last) == (False, [packet])


@pytest.mark.parametrize("stream", [b"H", b"\x30\3\0\1a", b"\x20\x80\x80\x80\x80"])
def test_a_wrong_start_or_an_endless_length_is_refused_at_once(stream):
    with pytest.raises(MalformedPacket):
        Splitter().feed(stream)
