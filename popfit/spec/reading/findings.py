"""The notes and warnings that arise while data are read, each given once however many series it applies to."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

from popfit.errors import InputError, ResultWarning, listing


class Findings:
    def __init__(self) -> None:
        self._notes: dict[str, list[str]] = {}
        self._warnings: dict[str, list[tuple[str | None, str]]] = {}

    def note(self, topic: str, text: str) -> None:
        self._notes.setdefault(topic, []).append(text)

    def warn(self, code: str, message: str, series: str | None = None) -> None:
        self._warnings.setdefault(code, []).append((series, message))

    @contextlib.contextmanager
    def unless_empty(self, series: str | None, is_spare: bool) -> Iterator[None]:
        """Read a series. One that `is_spare`, having no observations while others do, is left out if it is refused."""
        try:
            yield
        except InputError as error:
            if not is_spare:
                raise
            self.note("spare series", f"The series {series} is left out: it has no observations, and {error.cause}.")

    @property
    def notes(self) -> list[str]:
        """The first on each topic."""
        others = {topic: len(set(texts)) - 1 for topic, texts in self._notes.items()}
        return [
            texts[0] + (f" The same goes for {others[topic]} more." if others[topic] else "")
            for topic, texts in self._notes.items()
        ]

    @property
    def warnings(self) -> list[ResultWarning]:
        return [said_once(code, cases) for code, cases in self._warnings.items()]


def said_once(code: str, cases: Sequence[tuple[str | None, str]]) -> ResultWarning:
    """One warning for several, each a series' name and its message. The first message stands for all."""
    series = list(dict.fromkeys(name for name, _ in cases if name is not None))
    messages = list(dict.fromkeys(message for _, message in cases))
    if len(series) > 1:
        return ResultWarning(code, f"This applies to {len(series)} series ({listing(series, 5)}). {messages[0]}")
    if len(messages) > 1:
        return ResultWarning(code, f"This is the first of {len(messages)} such columns. {messages[0]}")
    return ResultWarning(code, messages[0])
