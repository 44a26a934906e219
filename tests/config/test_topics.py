from itertools import product

import pytest
from paho.mqtt.client import topic_matches_sub

from tarry.config.topics import Filter, TopicTemplate


def spelled(words, longest):
    return ["/".join(x) for n in range(1, longest + 1) for x in product(words, repeat=n)]


TOPICS = [topic for topic in spelled(["a", "b", "", "$c"], 4) if topic]
FILTERS = [text for text in spelled(["a", "$c", "+", "#"], 3) if "#/" not in text]


def test_a_filter_matches_what_an_mqtt_client_says_it_does():
    for text in FILTERS:
        matched = [topic for topic in TOPICS if Filter(text).match(topic)]
        assert matched == [topic for topic in TOPICS if topic_matches_sub(text, topic)], text


def test_two_filters_meet_just_when_a_topic_is_under_both():
    under = {text: set(filter(Filter(text).match, TOPICS)) for text in FILTERS}
    for one, other in product(FILTERS, repeat=2):
        assert Filter(one).meets(other.split("/")) == bool(under[one] & under[other]), (one, other)


@pytest.mark.parametrize(
    ("text", "topic", "key", "location"),
    [
        ("sites/{site}/changed/#", "sites/eu/changed/blog/feed", ("eu",), ["blog", "feed"]),
        ("sites/{site}/changed/#", "sites/eu/changed", ("eu",), []),
        ("+/{b}/x/+/{a}/#", "1/2/x/3/4/5", ("2", "4"), ["1", "3", "5"]),
    ],
)
def test_names_give_the_key_and_wildcards_the_location(text, topic, key, location):
    assert Filter(text).match(topic) == (key, location)


def test_a_key_is_filled_in_as_text():
    template = TopicTemplate("out/to-{a}/{b}")
    assert template.fill({"a": "{b}", "b": "%s"}) == "out/to-{b}/%s"
    assert template.filter == "out/+/+"
