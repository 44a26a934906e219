"""Errors that the user can fix. The command line prints them without a traceback."""

import os


class TarryError(Exception):
    """An error that is not a bug in Tarry. The message names the cause."""

    exit_status = 1


class InputError(TarryError):
    """An argument or an input file cannot be read."""

    exit_status = 2


class ConfigError(TarryError):
    """The config is invalid. The message names the file, the key and the fix."""

    exit_status = 78


class JournalError(TarryError):
    """The journal cannot be opened or written."""


def listen_failure(error: OSError | UnicodeError) -> str:
    """Say why a server cannot listen, without repeating its address as asyncio does."""
    number = getattr(error, "errno", None) or 0  # The resolver's numbers are negative.
    return os.strerror(number) if number > 0 else str(error)
