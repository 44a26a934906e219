"""Users' text on a terminal."""


def printable(text: str) -> str:
    """Users' text, with whatever could drive a terminal spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
