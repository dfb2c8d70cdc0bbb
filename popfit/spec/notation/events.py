"""Each element of an event, with its times in the model's unit and the states that it sets."""

from __future__ import annotations

import math

from popfit.errors import InputError, shorten, suggest
from popfit.model.model import Event
from popfit.spec.declaration import Entry, base_of
from popfit.spec.notation.clock import looks_like_a_date
from popfit.spec.notation.dimensions import Positions
from popfit.spec.notation.keys import Pattern, given_keys
from popfit.spec.notation.reader import Reader, at_line, expanded_entry


def expand_events(reader: Reader) -> dict[str, Entry]:
    found = {}
    for name, pattern, positions in reader.elements("events"):
        key, given = pattern.key, given_keys(reader.layers["events"][pattern.key.base], positions)
        for needed, example in (("at", "at: 10"), ("set", "set: {N: 0.5 * N}")):
            if needed not in given:
                raise InputError(f"the event '{key.written}' has no `{needed}`", f"Add `{example}`.", key.place)
        block = {field: getattr(source.key.entry.value, field) for field, source in given.items()}
        if "until" in block and "every" not in block:
            raise InputError(f"the event '{key.written}' has `until` and no `every`", "Add `every`.", key.place)
        for state in map(base_of, block["set"]):
            if state not in reader.layers["initial"]:
                cause = f"the event '{key.written}' sets '{shorten(state)}', which is not a state"
                raise InputError(cause, suggest(state, reader.layers["initial"]), given["set"].key.place)
        entries = {state: Entry(text, given["set"].key.place) for state, text in block["set"].items()}
        event = Event(
            name,
            tuple(sorted(_time(reader, text, given["at"], positions) for text in block["at"])),
            reader.replacements(entries, f"events.{key.base}", given["set"].scope(positions)),
            block.get("every"),
            _time(reader, block["until"], given["until"], positions) if "until" in block else None,
        )
        found[name] = expanded_entry(event, pattern)
    return found


def _time(reader: Reader, text: str, pattern: Pattern, positions: Positions) -> float:
    if looks_like_a_date(text):
        with at_line(pattern.key.place):
            return reader.templates.time(text)
    time = reader.constant(reader.own(text, "events", pattern, positions))
    if time.op != "number" or not math.isfinite(time.value):
        cause = f"the time '{shorten(text)}' of the event '{pattern.key.written}' is not a constant"
        raise InputError(cause, "Write a number, or a date such as 2024-01-31.", pattern.key.place)
    return float(time.value)
