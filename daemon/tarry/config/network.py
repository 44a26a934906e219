"""The `mqtt`, `broker`, `http` and `webhook` tables. No message here repeats a URL or a secret."""

import ipaddress
import re
from dataclasses import replace
from pathlib import Path
from typing import Literal
from urllib.parse import unquote, urlsplit

from tarry.config.settings import Address, Broker, Mqtt, Secret, Webhook
from tarry.config.table import Table, is_off, one_of, read_text, readable, span, text
from tarry.core.durations import SECOND

_Scheme = Literal["mqtt", "mqtts", "ws", "wss"]
_PORTS: dict[_Scheme, int] = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_PROTOCOLS: tuple[Literal["auto", "5", "3.1.1"], ...] = ("auto", "5", "3.1.1")
_LOGIN = ("username", "password", "password_file")
_TLS = ("ca_file", "cert_file", "key_file")

MQTT_KEYS = ("url", "client_id", "protocol", "keepalive", *_LOGIN, *_TLS)


def read_mqtt(table: Table, broker_table: Table) -> tuple[Mqtt, Broker | None]:
    """Read how to reach the broker, and the embedded broker's settings if it is used."""
    table.allow(*MQTT_KEYS)
    broker_table.allow("listen", *_LOGIN)
    broker = None
    if "url" in table.values:
        mqtt = table.default("url", _url, None)
        username, password = _login(table, mqtt.username, mqtt.password)
    else:
        for key in _LOGIN:
            if key in table.values and key not in table.variables:
                fix = f"set mqtt.url, or use broker.{key} for the embedded broker"
                raise table.error(key, f"has no effect without url; {fix}")
        broker = _broker(broker_table)
        mqtt = Mqtt(address=broker.listen.local, embedded=True)
        username, password = broker.username, broker.password

    protocol = table.default("protocol", one_of(*_PROTOCOLS), "auto")
    if broker and protocol == "5":
        raise table.error("protocol", 'the embedded broker speaks 3.1.1; use "auto", or set url')
    files = {key: table.get(key, lambda value: readable(table.file(value))) for key in _TLS}
    for key, file in files.items():
        if file and mqtt.scheme not in ("mqtts", "wss"):
            raise table.error(key, "has no effect without TLS; start url with mqtts:// or wss://")
    if files["key_file"] and not files["cert_file"]:
        raise table.error("key_file", "needs cert_file too")
    client_id = table.default("client_id", _client_id, mqtt.client_id)
    if broker and "." in client_id:
        raise table.error("client_id", "has a dot, which the embedded broker refuses; use - or _")
    return replace(
        mqtt,
        client_id=client_id,
        protocol="3.1.1" if broker else protocol,
        keepalive=table.get("keepalive", _keepalive) or mqtt.keepalive,
        username=username,
        password=password,
        ca_file=files["ca_file"],
        cert_file=files["cert_file"],
        key_file=files["key_file"],
    ), broker


def read_http(table: Table) -> Address | None:
    table.allow("listen")
    if is_off(table.values.get("listen")):
        return None
    return table.default("listen", _address, "127.0.0.1:9883")


def read_webhook(table: Table, in_file: bool) -> Webhook | None:
    """The webhook is on if the file has its table or the environment sets its address."""
    table.allow("listen", "token", "token_file")
    if not (in_file or "listen" in table.values) or is_off(table.values.get("listen")):
        return None
    listen = table.default("listen", _address, "127.0.0.1:9884")
    if "token_file" in table.values and "token" not in table.variables:
        token = table.get("token_file", lambda it: _token(read_text(table.file(it), 65_536)))
    else:
        token = table.get("token", _token)
    if token is None:
        fix = 'add a line such as token_file = "webhook-token", or set TARRY_WEBHOOK_TOKEN'
        raise table.error("token_file", f"missing; {fix}")
    return Webhook(listen=listen, token=token)


def _broker(table: Table) -> Broker:
    listen = table.default("listen", _address, "127.0.0.1:18830")
    username, password = _login(table)
    if username and not password:
        raise table.error("username", "needs password_file, or TARRY_BROKER_PASSWORD")
    if password and re.match(r"\$2[abxy]\$\d\d\$", password.text):
        key = "password" if "password" in table.values else "password_file"
        problem = "the embedded broker would mistake this password for a bcrypt hash; change it"
        raise table.error(key, problem)
    if not password and not _is_loopback(listen.host):
        raise table.error(
            "listen",
            f"{listen} is open to other machines; "
            "set broker.username and broker.password_file, or listen on 127.0.0.1",
        )
    return Broker(listen=listen, username=username, password=password)


def _login(
    table: Table, username: str | None = None, password: Secret | None = None
) -> tuple[str | None, Secret | None]:
    username = table.get("username", _credential) or username
    # The environment overrides the file, whichever of the two keys each one uses.
    key = "password" if "password" in table.variables else "password_file"
    if key == "password_file" and key in table.values:
        password = table.get(key, lambda value: _password_in(table.file(value)))
    else:
        written = table.get("password", _credential)
        if written:
            password = Secret(written)
    if password and not username:
        raise table.error("username", "missing; a password needs a user name")
    return username, password


def _credential(value: object) -> str:
    written = text(value)
    if len(written) > 16_000 or re.search("[\0\ud800-\udfff]", written):
        raise ValueError("must be UTF-8 text of at most 16,000 characters")
    return written


def _password_in(file: Path) -> Secret:
    password = read_text(file, 65_536).rstrip("\r\n")
    if not password:
        raise ValueError(f"{file} is empty; put the password in it")
    return Secret(_credential(password))


def _token(written: object) -> Secret:
    token = _credential(written).strip()
    if not token or not token.isprintable():
        raise ValueError("must be one line of text, such as `openssl rand -hex 32` prints")
    return Secret(token)


def _url(value: object) -> Mqtt:
    wrong = ValueError('must be like "mqtt://host:1883"; mqtts://, ws:// and wss:// work too')
    try:
        url = urlsplit(text(value).strip())
        port = url.port
    except ValueError:
        raise wrong from None
    scheme = next((known for known in _PORTS if known == url.scheme), None)
    if scheme is None or not url.hostname or port == 0:
        raise wrong
    if url.query or url.fragment or "@" in url.path:
        raise ValueError(
            "the URL cannot contain ? or #, or have a / in its login; "
            "if a password has such a character, move it to password_file"
        )
    return Mqtt(
        scheme=scheme,
        address=Address(_host(url.hostname), port or _PORTS[scheme]),
        path=(url.path or "/mqtt") if scheme in ("ws", "wss") else "",
        username=_credential(unquote(url.username)) if url.username else None,
        password=Secret(_credential(unquote(url.password))) if url.password else None,
    )


def _address(value: object) -> Address:
    host, _, port = str(value).strip().rpartition(":")
    if not re.fullmatch("[0-9]{1,5}", port) or not 0 < int(port) < 65_536:
        raise ValueError('must be a host and a port from 1 to 65535, such as "127.0.0.1:9000"')
    return Address(_host(host.strip("[]") or "127.0.0.1"), int(port))


def _host(host: str) -> str:
    if not re.fullmatch(r"(?:[\w:%-]{1,63}\.?){1,127}+", host) or len(host) > 253:
        raise ValueError("the host must be a name or an IP address")
    return host


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _client_id(value: object) -> str:
    if not re.fullmatch(r"[\w.:@-]{1,64}", text(value)):
        raise ValueError("is used in topics, so it must be up to 64 letters, digits or . : @ - _")
    return text(value)


def _keepalive(value: object) -> int:
    keepalive = span(value)
    if keepalive % SECOND or not 1 <= keepalive // SECOND <= 65_535:
        raise ValueError('must be whole seconds, from "1s" to "18h"')
    return keepalive
