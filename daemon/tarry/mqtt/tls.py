"""How a server's certificate is verified, for the broker and for HTTPS alike."""

import ssl
from pathlib import Path


def verifying_context(ca_file: Path | None) -> ssl.SSLContext:
    """A context that checks the chain and the host name. Raises OSError for an unusable file.

    From 3.13, Python also demands extensions that home-made authorities lack, such as keyUsage.
    They add nothing to an authority that the user has chosen to trust.
    """
    context = ssl.create_default_context(cafile=ca_file)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
