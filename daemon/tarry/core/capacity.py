"""Limits on what the core accepts and remembers. docs/4-reference/limits.md explains each one."""

TREE_DEPTH = 64
NAME_LENGTH = 2_048  # characters in a node's path or a resource's name
REQUEST_RESOURCES = 10_000
FARTHEST_POSITION = 10**15

KEY_PIECES = 100_000  # The edges, resources or stretches of a line that one key keeps.
STREAM_PIECES = 1_000_000  # the same, over all keys of a stream
# A name that must be kept whole counts as one more piece for each this many characters.
PIECE_TEXT = 256
DIGESTED_TEXT = 64  # an account keeps a digest of any longer name
STREAM_KEYS = 100_000  # keys with an account of their optimum, unless `max_keys` allows more

CACHED_LOCATIONS = 16_384
CACHED_TEXT = 128  # Longer text is not cached.
CACHED_PIECES = 8  # A location with more edges is not cached.
