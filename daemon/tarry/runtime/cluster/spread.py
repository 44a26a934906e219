"""Which shards a worker should own. Each works it out alone, from the same survey."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping

Owners = Mapping[str, str | None]


def quota(worker: str, owners: Owners, fit: Collection[str]) -> int:
    """An even share. The odd shards stay with those who have them, so that few move."""
    owned = Counter(owners.values())
    if not fit:  # the broker is away for all, and moving would mend nothing
        return owned[worker]
    if worker not in fit:
        return 0
    each, odd = divmod(len(owners), len(fit))
    return each + (worker in sorted(fit, key=lambda it: (owned[it] <= each, it))[:odd])


def share(worker: str, owners: Owners, count: int) -> list[str]:
    """Up to `count` shards: its own first, then free ones."""
    kept = _evenly((it for it in owners if owners[it] == worker), count, [])
    return kept + _evenly((it for it in owners if owners[it] is None), count - len(kept), kept)


def _evenly(shards: Iterable[str], count: int, beside: list[str]) -> list[str]:
    """Take from each stream in turn: one stream's shards carry like loads, two streams' do not."""
    taken = defaultdict(int, Counter(map(_stream, beside)))
    turns = []
    for shard in sorted(shards):
        taken[_stream(shard)] += 1
        turns.append((taken[_stream(shard)], shard))
    return [shard for _, shard in sorted(turns)[:count]]


def _stream(shard: str) -> str:
    return shard.partition("/")[0]
