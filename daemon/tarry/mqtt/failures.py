"""What can go wrong on the link, in words that an operator can act on."""

import os
import socket
import ssl
from typing import NamedTuple

from tarry.errors import TarryError


class LinkError(TarryError):
    """The connection could not be made, was lost, or was denied a request."""


class HungUpError(LinkError):
    """The broker closed the connection and gave no reason."""


class SilenceError(LinkError):
    """The broker took the connection, and did not answer the login."""


class NotMqttError(LinkError):
    """What the broker sent cannot be decoded."""


class DeclinedError(LinkError):
    """The broker answered the login, but not with a connection that we can use."""


class VersionError(LinkError):
    """The broker said that it does not speak this version of MQTT."""


class RetainError(DeclinedError):
    """The broker refused the login over its retained will."""


class TakenOverError(LinkError):
    """The broker said that another connection has our client id."""


class BadPacketError(LinkError):
    """The connection ended over something that we sent."""


class TooLargeError(BadPacketError):
    """It ended over the size of that."""


class Refusal(NamedTuple):
    """Why one publish failed, on a connection that is still good."""

    reason: str
    too_large: bool


def from_socket(error: OSError) -> LinkError:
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


def in_words(error: OSError) -> str:
    """The cause alone, without the numbers and source lines that Python adds."""
    if isinstance(error, ssl.SSLError):
        return (getattr(error, "reason", None) or "not valid PEM").replace("_", " ").lower()
    return os.strerror(error.errno).lower() if error.errno else str(error)
