"""Limits on what the core accepts and remembers. docs/4-reference/limits.md explains each one."""

TREE_DEPTH = 64
NAME_LENGTH = 2_048  # characters in a node's path or a resource's name
REQUEST_RESOURCES = 10_000
FARTHEST_POSITION = 10**15

KEY_PIECES = 100_000  # edges, resources or reaches that one key remembers
STREAM_PIECES = 1_000_000  # the same, over all keys of a stream
PIECE_TEXT = 256  # a name that must be kept whole is one more piece for each so many characters
DIGESTED_TEXT = 64  # an account keeps a digest of any longer name
STREAM_KEYS = 100_000  # keys with an account of their optimum, unless `max_keys` allows more

CACHED_LOCATIONS = 16_384
CACHED_TEXT = 128  # longer text is worked out afresh each time
CACHED_PIECES = 8  # and so is a location of more edges
