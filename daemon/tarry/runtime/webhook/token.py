"""The three ways to show the webhook's token. Each is compared in constant time."""

import binascii
import hmac
from base64 import b64decode
from hashlib import sha256

from tarry.config.settings import Secret


def authorizes(token: Secret, authorization: str) -> bool:
    """Whether this `Authorization` header has it as a bearer token, or as a password."""
    scheme, _, rest = authorization.partition(" ")
    given = _bytes(rest.strip())
    if scheme.lower() == "basic":
        try:
            given = b64decode(given).partition(b":")[2]
        except binascii.Error:
            return False
    elif scheme.lower() != "bearer":
        return False
    # Digests have one length, so the time does not tell that of the token either.
    return hmac.compare_digest(sha256(given).digest(), sha256(token.text.encode()).digest())


def signs(token: Secret, signature: str, body: bytes) -> bool:
    """Whether this `X-Hub-Signature-256` header was made from it and the body."""
    expected = hmac.new(token.text.encode(), body, sha256).hexdigest()
    return hmac.compare_digest(_bytes(signature.strip().lower()), f"sha256={expected}".encode())


def _bytes(header: str) -> bytes:
    return header.encode(errors="surrogateescape")
