"""Parses a policy's name, as it is written in the config or on the command line."""

from difflib import get_close_matches

from tarry.core.durations import duration
from tarry.core.policies.adaptive.policy import Adaptive
from tarry.core.policies.base import Policy
from tarry.core.policies.envelope import Envelope, GlobalShift
from tarry.core.policies.timers import Debounce, Immediate, Window

_NAMES = ("envelope", "global-shift", "adaptive", "immediate", "window", "debounce")


def parse_policy(text: str, *, seed: int | None = None) -> Policy:
    name, colon, argument = (part.strip() for part in text.lower().partition(":"))
    match name, bool(colon):
        case "envelope", _:
            return Envelope(argument if colon else 1)
        case "global-shift", False:
            return GlobalShift(seed=seed)
        case "adaptive", False:
            return Adaptive()
        case "immediate", False:
            return Immediate()
        case "window", True:
            return Window(duration(argument))
        case "debounce", True:
            return Debounce(duration(argument))
        case "window" | "debounce", False:
            raise ValueError(f'{name} needs a duration, as in "{name}:2s"')
        case "balance" | "max-balance", _:
            raise ValueError(f"{name} is a baseline that only `tarry replay --policy` can use")
        case _ if name in _NAMES:
            raise ValueError(f'{name} takes no argument; write "{name}"')
    near = get_close_matches(name, _NAMES, n=1)
    fix = f"did you mean {near[0]}?" if near else f"choose from {', '.join(_NAMES)}"
    raise ValueError(f"{text!r} is not a policy; {fix}")
