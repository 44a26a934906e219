import pytest

from tarry.config.load import load, load_broker_access, load_http
from tarry.errors import ConfigError
from tests.support.daemon import stream

GOOD = f"""\
[http]
listen = "127.0.0.1:2"

{stream("s", "max_requests = 5")}
[mqtt]
url = "mqtt://127.0.0.1:1"
client_id = "mine"
keepalive = "15s"

[state]
dir = "here"
"""


@pytest.fixture
def changed(tmp_path):
    def write(old, new):
        assert old in GOOD
        file = tmp_path / "t.toml"
        file.write_text(GOOD.replace(old, new, 1))
        with pytest.raises(ConfigError):
            load(file, {})
        return file

    return write


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("max_requests", "max_reqests"),
        ("max_requests = 5", "max_requests = five"),
        ("max_requests = 5", 'run = [\n  "make",\n  "-C'),
        ("max_requests = 5", 'when = """'),
        ("[streams.s]", "[streams.s"),
        ("[streams.s]", "streams.s]"),
        ("[streams.s]", "[stream.s]"),
        ("[streams.s]", ""),
        ("[state]", "[stat]"),
        ("[state]", "[webhook]"),
        ('"15s"', "15s"),
        ('"15s"', '"soon"'),
        ("keepalive", "keepalve"),
        ("[http]", ":wq\n[http]"),
        ("[state]", "this is not TOML\n[state]"),
    ],
)
def test_a_mistake_elsewhere_does_not_hide_the_daemon(changed, old, new):
    file = changed(old, new)
    access = load_broker_access(file, {})
    assert (access.mqtt.url, access.mqtt.client_id) == ("mqtt://127.0.0.1:1", "mine")
    assert (access.broker, load_http(file, {}).port) == (None, 2)


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ("url", "ulr", "did you mean url"),
        ("client_id", "clientid", "did you mean client_id"),
        ('"mine"', "mine", "client_id: not valid TOML: .* line 14"),
        ("[mqtt]", "[mqt]", "did you mean mqtt"),
        ("[mqtt]", "[mqtt", "not valid TOML"),
        ("[mqtt]", "mqtt]", "not valid TOML"),
        ("[mqtt]", "", "streams.s.url: unknown key"),
        ("[mqtt]", "mqtt", "not valid TOML"),
        ("[mqtt]", "# [mqtt]", "streams.s.url: unknown key"),
    ],
)
def test_a_mistake_in_the_brokers_address_never_leads_to_another_daemon(changed, old, new, error):
    file = changed(old, new)
    with pytest.raises(ConfigError, match=error):
        load_broker_access(file, {})
    assert load_http(file, {}).port == 2


@pytest.mark.parametrize("text", ['[project]\nname = "x"', "time,topic\n1,a"])
def test_the_wrong_file_is_not_taken_for_the_default_config(changed, text):
    file = changed(GOOD, text)
    for read in (load_broker_access, load_http):
        with pytest.raises(ConfigError, match=r"t\.toml"):
            read(file, {})


def test_the_environment_still_overrides_a_broken_file(changed):
    file = changed("= 5", "= five")
    assert load_broker_access(file, {"TARRY_MQTT_CLIENT_ID": "other"}).mqtt.client_id == "other"
    assert load_http(file, {"TARRY_HTTP_LISTEN": "off"}) is None
