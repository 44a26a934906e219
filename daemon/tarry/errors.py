"""Failures that the user can mend. The command line prints them with no traceback."""


class TarryError(Exception):
    """A failure outside the program. The message names the cause."""

    exit_status = 1


class InputError(TarryError):
    """An argument or an input file cannot be read."""

    exit_status = 2


class ConfigError(TarryError):
    """The config is wrong. The message names the file, the key and the cure."""

    exit_status = 78


class JournalError(TarryError):
    """The journal cannot be opened or written."""
