"""The ways in which a connection can fail, with messages that an operator can act on."""

import os
import socket
import ssl
from typing import NamedTuple

from tarry.errors import TarryError


class LinkError(TarryError):
    """The connection failed or was lost, or the broker refused a request."""


class HungUpError(LinkError):
    """The broker closed the connection and gave no reason."""


class SilenceError(LinkError):
    """The broker accepted the TCP connection, but did not answer the login."""


class NotMqttError(LinkError):
    """The broker's response cannot be decoded as MQTT."""


class DeclinedError(LinkError):
    """The broker refused the login, or accepted it on terms that Tarry cannot use."""


class VersionError(LinkError):
    """The broker said that it does not speak this version of MQTT."""


class RetainError(DeclinedError):
    """The broker refused the login because the last will is retained."""


class TakenOverError(LinkError):
    """The broker said that another connection has our client id."""


class BadPacketError(LinkError):
    """The connection ended because of a packet that we sent."""


class TooLargeError(BadPacketError):
    """The connection ended because we sent a packet that was too large."""


class Refusal(NamedTuple):
    """The reason why one publish failed. The connection itself still works."""

    reason: str
    too_large: bool


def from_socket(error: OSError) -> LinkError:
    """Translate a socket or TLS error."""
    match error:
        case ssl.SSLEOFError() | ssl.SSLZeroReturnError():
            return HungUpError("the broker closed the TLS connection")
        case ssl.SSLError() if "UNKNOWN_CA" in str(error):
            return LinkError("the broker does not trust our client certificate")
        case ssl.SSLError():
            return LinkError(f"TLS failed: {in_words(error)}")
        case socket.gaierror():
            return LinkError(f"cannot find the broker's host: {error.strerror}")
        case TimeoutError():
            return LinkError("connection timed out")
        case ConnectionResetError() | ConnectionAbortedError() | BrokenPipeError():
            return HungUpError("the broker closed the connection")
        case _:
            return LinkError(in_words(error))


def in_words(error: OSError, fallback: str | None = None) -> str:
    """Describe the error without the numbers and source lines that Python adds.

    If the error has no code, this returns `fallback`, or else the error's own text.
    """
    if isinstance(error, ssl.SSLError):
        return (getattr(error, "reason", None) or "not valid PEM").replace("_", " ").lower()
    if error.errno:
        return os.strerror(error.errno).lower()
    return fallback or str(error)
