"""What a stream's table means, apart from how it is spelled."""

from typing import Any

from tarry.config.settings import Stream
from tarry.config.table import Table, span

# Where commands go through a gate, a reload that changes only these leaves the batches open.
_BESIDE_BATCHES = frozenset({
    "publish", "post", "run", "done", "headers_file", "ca_file", "body", "retain_commands",
    "timeout", "retry_for", "on_failure", "concurrency", "rate", "cooldown", "when", "retained",
    "dedupe_window", "policy", "seed", "max_wait", "max_requests", "max_locations", "max_keys",
})  # fmt: skip


def meaning_of(stream: Stream, table: Table, cost: Table) -> dict[str, object]:
    """Each key that a stream can have, with its checked value or its default."""
    caps, limits = stream.caps, stream.limits
    return {
        "subscribe": tuple(it.text for it in stream.subscribe.filters),
        "when": stream.when and stream.when.meaning,
        "retained": stream.accept_retained,
        "fields": stream.fields,
        "dedupe_window": stream.dedupe_window,
        "dedupe_by": stream.dedupe_by,
        "shard_by": stream.shard_by,
        "shards": frozenset(stream.shards),
        "policy": str(stream.policy),
        "seed": getattr(stream.policy, "seed", None),
        "cost": {**_weights(stream.model_name, cost), "learn": stream.learn, "worth": stream.worth},
        "locations": stream.locations,
        "max_wait": caps.max_wait,
        "max_requests": caps.max_requests,
        "max_bytes": caps.max_bytes,
        "max_keys": caps.max_keys,
        "max_locations": caps.max_locations,
        "keep": stream.keep,
        "payloads": stream.payloads,
        "body": stream.body and stream.body.meaning,
        "publish": stream.publish and stream.publish.text,
        "retain_commands": stream.retain_commands,
        "done": stream.done and stream.done.text,
        "post": stream.post and stream.post.alias,
        "headers_file": table.get("headers_file", table.file),
        "ca_file": table.get("ca_file", table.file),
        "run": stream.run and stream.run.arguments,
        "timeout": stream.timeout,
        "retry_for": stream.retry_for,
        "on_failure": stream.drop_failed,
        "concurrency": limits.concurrency,
        "rate": limits.rate,
        "cooldown": limits.cooldown,
    }


def same_batches(old: Stream, new: Stream) -> bool:
    """Whether a reload from one to the other can leave the open batches as they are."""
    keys = old.meaning.keys() | new.meaning.keys()
    changed = {key for key in keys if old.meaning.get(key) != new.meaning.get(key)}
    return changed <= _BESIDE_BATCHES if old.limits and new.limits else not changed


def _weights(model: str, cost: Table) -> dict[str, Any]:
    levels = [span(level) for level in cost.values.get("levels", [])]
    while levels and not levels[-1]:
        levels.pop()
    module, _, function = cost.values.get("factory", "").partition(":")
    return {
        "model": model,
        "setup": cost.default("setup", span, 0),
        "levels": levels,
        "edges": {name.strip("/"): it for name, it in cost.table("edges").each(span).items()},
        "per_unit": cost.get("per_unit", span),
        "weights": cost.table("weights").each(span),
        "default_weight": cost.get("default_weight", span),
        "factory": (module.strip().removesuffix(".py"), function.strip()),
        "options": cost.table("options").values,
    }
