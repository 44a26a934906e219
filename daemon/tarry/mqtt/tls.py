"""The TLS context that verifies a server, for both the broker and HTTPS."""

import ssl
from pathlib import Path


def verifying_context(ca_file: Path | None) -> ssl.SSLContext:
    """A context that checks the chain and the host name. Raises OSError for an unusable file.

    Python 3.13 also requires extensions such as keyUsage, which many private certificate
    authorities lack. That check is turned off, because the user has chosen to trust the authority.
    """
    context = ssl.create_default_context(cafile=ca_file)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
