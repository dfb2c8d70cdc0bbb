"""The words on an axis, and how they are made to fit it."""

from __future__ import annotations

import functools
import re
import textwrap

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from popfit.errors import printable
from popfit.report.description import Description

_UNIT = re.compile(r"\([^()]{1,14}\)$")  # is kept on one line
_OF_A_LOG = re.compile(r"^(natural )?log(10|it|arithm)?\b[- ]?(of )?(the )?|,? on the log(10|it)? scale", re.IGNORECASE)


def label(text: object, length: int = 200) -> str:
    """One line of text. A long one loses its middle, since names often differ at their ends."""
    line = " ".join(printable(str(text)).split())
    if len(line) <= length:
        return line
    return line[: length // 2].rstrip() + "…" + line[len(line) - (length - 1) // 2 :].lstrip()


def _joined(about: str, name: str, unit: str) -> str:
    about = "" if about.casefold() == name.casefold() else about
    return label(", ".join(filter(None, [about, name])) + (f" ({unit})" if unit else ""))


def quantity_label(description: Description, name: str) -> str:
    """As in `carrying capacity, K (animals)`."""
    about, unit = description.meaning(name)
    return _joined(about, name, unit)


def short_label(description: Description, name: str) -> str:
    return _joined("", name, description.meaning(name)[1])


def state_label(description: Description, name: str, scale: str | None) -> str:
    """On its scale, a state that is the `log of the population` is `population, exp(P)`."""
    if scale is None:
        return quantity_label(description, name)
    about, unit = (_OF_A_LOG.sub("", text) for text in description.meaning(name))
    about, unit = (
        "" if re.search(r"\blog(10|it|arithm|s)?\b", text, re.IGNORECASE) else text for text in (about, unit)
    )
    return _joined(about, scale.format(name), unit)


def observable_label(description: Description, name: str) -> str:
    """The file's own name for it, which says more than a model's `y` does."""
    about, unit = description.meaning(name)
    return _joined(about, description.columns.get(name, name), unit)


@functools.cache
def _advance(mark: str) -> float:
    """A character's width, in units of the type's size."""
    font = FontProperties(family="DejaVu Sans", size=100)
    around, alone = (text_to_path.get_text_width_height_descent(text, font, False)[0] for text in (f"|{mark}|", "||"))
    return float(around - alone) / 100


def width_of(text: str, size: float) -> float:
    """The inches that the longest line takes, in type of so many points."""
    return max(sum(map(_advance, line)) for line in text.split("\n")) * size / 72


def height_of(text: str, size: float) -> float:
    return (text.count("\n") + 1) * 1.25 * size / 72 if text else 0.0


def fitted_to(text: str, inches: float, size: float, most_lines: int = 2) -> str:
    """The text in lines no longer than this, and shortened if they would be too many."""
    if width_of(text, size) <= inches:
        return text
    room = int(len(text) * inches * most_lines / width_of(text, size))
    for length in range(min(len(text), room + 3), 3, -1):
        line = _UNIT.sub(lambda unit: unit[0].replace(" ", "\xa0"), label(text, length))
        for columns in range(min(length, room // most_lines + 6), 0, -1):
            lines = textwrap.wrap(line, columns, break_on_hyphens=False)
            if len(lines) > most_lines:
                break
            if width_of("\n".join(lines), size) <= inches:
                return "\n".join(lines).replace("\xa0", " ")
    return label(text, 3)
