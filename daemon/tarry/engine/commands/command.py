"""The former home of `ulid`, until its last user has moved."""

from tarry.engine.commands.encode import ulid

__all__ = ["ulid"]
