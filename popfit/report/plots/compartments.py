"""The diagram of a flow model: a box for each compartment, and an arrow for each flow.

It is a layered drawing (Sugiyama and others 1981). Each compartment stands to the right of those that feed it, once
the flows that close a circle are turned round. An arrow has a stop in every column that it passes, one of which holds
its label, and the items of a column never overlap. All lengths are in inches.
"""

from __future__ import annotations

import graphlib
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from popfit.report.description import Description
from popfit.report.plots.labels import fitted_to, height_of, label, width_of
from popfit.report.plots.style import BLUE, GREY, SMALL_TEXT, StyledFigure
from popfit.results import Result

COMMANDS = ("fit", "simulate", "check")
MOST_COMPARTMENTS, MOST_FLOWS = 30, 120
NAME_TEXT, NOTE_TEXT = 11, 7  # points
LONGEST_RATE = 26  # characters. A longer one is left to the equations
BEND, STEM, GAP = 0.26, 0.3, 0.14  # the run in which an arrow turns; the length of a birth or death; between items
PALE_BLUE, DARK_GREY = "#E3F0F8", "#444444"


@dataclass(eq=False)
class _Item:
    """A box, or an arrow's stop. It takes the room `above` and `below` its middle."""

    width: float
    above: float
    below: float
    box_width: float = 0.0
    box_height: float = 0.0
    x: float = 0.0
    y: float = 0.0
    left: list[_Item] = field(default_factory=list)
    right: list[_Item] = field(default_factory=list)


@dataclass
class _Caption:
    """The names of some flows, and under a single one its rate."""

    names: str = ""
    rate: str = ""

    @property
    def width(self) -> float:
        return max(width_of(self.names, SMALL_TEXT), width_of(self.rate, NOTE_TEXT))

    @property
    def height(self) -> float:
        return height_of(self.names, SMALL_TEXT) + height_of(self.rate, NOTE_TEXT)

    def write(self, ax: Axes, x: float, top: float, align: str = "center") -> None:
        ax.text(x, top, self.names, size=SMALL_TEXT, ha=align, va="top")
        ax.text(
            x, top - height_of(self.names, SMALL_TEXT), self.rate, size=NOTE_TEXT, ha=align, va="top", color=DARK_GREY
        )


def _caption(flows: list[dict[str, Any]]) -> _Caption:
    rate = label(flows[0]["rate"] or "").replace(" * ", "·") if len(flows) == 1 else ""
    names = "\n".join(dict.fromkeys(label(flow["name"], 24) for flow in flows))
    return _Caption(names, rate if len(rate) <= LONGEST_RATE else "")


def diagram(result: Result, description: Description) -> StyledFigure | None:
    """The compartments and the flows between them, each with its rate per head where that is short. An indexed name is
    drawn once for all its labels, so a loop is a flow between them. A dashed arrow counts a flow a second time."""
    between = defaultdict(list)  # the flows of each pair of ends, of which one may be None
    for flow in description.flows:
        for k, target in enumerate(flow["to"] or [None]):
            between[flow["from"], target].append(flow | {"again": k > 0})
    names = list(dict.fromkeys(end for ends in between for end in ends if end is not None))
    if result.command not in COMMANDS or not 0 < len(names) <= MOST_COMPARTMENTS or len(between) > MOST_FLOWS:
        return None
    captions = defaultdict(_Caption, {ends: _caption(flows) for ends, flows in between.items()})
    texts = {name: _box_texts(name, description) for name in names}
    boxes = {name: _box(*texts[name], *(captions[ends] for ends in _own_flows(name))) for name in names}
    arrows = [(source, target) for source, target in between if source and target and source != target]
    ranks = _ranks(names, arrows)

    columns: list[list[_Item]] = [[] for _ in range(2 * max(ranks.values()) + 1)]
    for name in names:
        columns[2 * ranks[name]].append(boxes[name])
    routes = {ends: _route(ends, captions[ends], boxes, ranks, columns) for ends in arrows}
    _place(columns)

    items = [item for column in columns for item in column]
    right = max(item.x + item.width / 2 for item in items) + GAP
    bottom, top = min(item.y - item.below for item in items) - GAP, max(item.y + item.above for item in items) + GAP
    figure = StyledFigure((right + GAP, top - bottom))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(-GAP, right), ylim=(bottom, top))
    ax.set_axis_off()
    for name, box in boxes.items():
        _draw_box(ax, box, *texts[name], stacked=name in description.dimensions)
        _draw_own_flows(ax, box, *(captions[ends] for ends in _own_flows(name)))
    for ends, (route, stop) in routes.items():
        backwards, dashed = route[0] is not boxes[ends[0]], all(flow["again"] for flow in between[ends])
        _draw_arrow(ax, _curve(route, backwards), dashed)
        captions[ends].write(ax, stop.x, stop.y + stop.above)
    return figure


def _own_flows(name: str) -> list[tuple[str | None, str | None]]:
    """The ends of a compartment's inflows, loops and outflows."""
    return [(None, name), (name, name), (name, None)]


def _box_texts(name: str, description: Description) -> tuple[str, str]:
    """A compartment's name with its dimensions, and a note of its meaning and stages."""
    dimensions = description.dimensions.get(name)
    stages = max((flow["stages"] or 1 for flow in description.flows if flow["from"] == name), default=1)
    notes = [fitted_to(label(description.meaning(name)[0]), 1.1, NOTE_TEXT), f"{stages} stages" * (stages > 1)]
    return label(f"{name}[{', '.join(dimensions)}]" if dimensions else name, 28), "\n".join(filter(None, notes))


def _box(name: str, note: str, inflow: _Caption, loop: _Caption, outflow: _Caption) -> _Item:
    width = max(width_of(name, NAME_TEXT), width_of(note, NOTE_TEXT), 0.4) + 0.2
    height = max(height_of(name, NAME_TEXT) + height_of(note, NOTE_TEXT) + 0.14, 0.45)
    shared_top = 2 * max(inflow.width, loop.width) + GAP if inflow.names and loop.names else 0.0
    above, below = (own and STEM + own for own in (max(inflow.height, loop.height), outflow.height))
    widest = max(width, inflow.width, loop.width, outflow.width, shared_top)
    return _Item(widest, height / 2 + above + 0.05, height / 2 + below + 0.05, width, height)


def _ranks(names: list[str], arrows: list[tuple[str, str]]) -> dict[str, int]:
    """Each compartment's place from the left. Arrows are taken as written, and one that closes a circle turns round."""
    feeders: dict[str, set[str]] = {name: set() for name in names}  # every compartment upstream
    for source, target in arrows:
        first, second = (target, source) if target in feeders[source] else (source, target)
        for name in names:
            if name == second or second in feeders[name]:
                feeders[name] |= {first} | feeders[first]
    ranks: dict[str, int] = {}
    for name in graphlib.TopologicalSorter(feeders).static_order():
        ranks[name] = max((ranks[feeder] + 1 for feeder in feeders[name]), default=0)
    return ranks


def _route(
    ends: tuple[str, str], caption: _Caption, boxes: dict[str, _Item], ranks: dict[str, int], columns: list[list[_Item]]
) -> tuple[list[_Item], _Item]:
    """An arrow's items from left to right, which are added to their columns, and the one that holds its caption."""
    first, last = sorted(ends, key=ranks.__getitem__)
    passed = range(2 * ranks[first] + 1, 2 * ranks[last])
    stops = [_Item(0.0, 0.03, 0.03) for _ in passed]
    labelled = stops[len(stops) // 4 * 2]
    labelled.width, labelled.above = caption.width + GAP / 2, caption.height + 0.03
    for column, stop in zip(passed, stops, strict=True):
        columns[column].append(stop)
    route = [boxes[first], *stops, boxes[last]]
    for one, other in pairwise(route):
        one.right.append(other)
        other.left.append(one)
    return route, labelled


def _place(columns: list[list[_Item]]) -> None:
    """Sweeps to and fro, sorting each column by the mean height of its items' neighbours, and moving them to that."""
    x = 0.0
    for column in columns:
        width = max(item.width for item in column)
        for item in column:
            item.x, item.width = x + width / 2, width
        x += width + BEND
        _stack(column, [0.0] * len(column))
    for sweep in range(12):
        for column in columns if sweep % 2 == 0 else reversed(columns):
            sides = [item.left if sweep % 2 == 0 else item.right for item in column]
            wanted = {
                item: np.mean([other.y for other in side or [item]]) for item, side in zip(column, sides, strict=True)
            }
            column.sort(key=lambda item: -round(wanted[item], 6))
            _stack(column, [wanted[item] for item in column])
    for column in columns:  # the boxes follow their main flows, so that a chain is straight
        _stack(column, [item.left[0].y if item.left else item.y for item in column], keep_top=True)


def _stack(column: list[_Item], wanted: list[Any], keep_top: bool = False) -> None:
    """Puts the items, in order from the top, as near to the wanted heights as they can be without touching.

    That is an isotonic regression, by pooling adjacent violators. With `keep_top`, an item gives way to those above it.
    """
    depths = np.cumsum([0.0, *(one.below + GAP + other.above for one, other in pairwise(column))])
    pools: list[list[float]] = []
    for height in np.add(wanted, depths):
        pools.append([height])
        while len(pools) > 1 and _level(pools[-1], keep_top) > _level(pools[-2], keep_top):
            pools[-2:] = [pools[-2] + pools[-1]]
    levels = [_level(pool, keep_top) for pool in pools for _ in pool]
    for item, level, depth in zip(column, levels, depths, strict=True):
        item.y = level - depth


def _level(pool: list[float], keep_top: bool) -> float:
    return pool[0] if keep_top else sum(pool) / len(pool)


def _port(box: _Item, stop: _Item, side: list[_Item]) -> float:
    """The height at which an arrow meets a box: its own if that is level with the box, else above or below that."""
    higher = sorted((other for other in side if other.y > box.y + 1e-6), key=lambda other: other.y)
    lower = sorted((other for other in side if other.y < box.y - 1e-6), key=lambda other: -other.y)
    for sign, stops in ((1, higher), (-1, lower)):
        if stop in stops and len(side) > 1:
            return box.y + sign * 0.42 * box.box_height * (stops.index(stop) + 1) / (len(stops) + 0.3)
    return box.y


def _curve(route: list[_Item], backwards: bool) -> Path:
    """Level through each column, and turning between them."""
    first, *stops, last = route
    start, end = _port(first, stops[0], first.right), _port(last, stops[-1], last.left)
    runs = [
        (first.x + first.box_width / 2, first.x + first.width / 2, start),
        *((stop.x - stop.width / 2, stop.x + stop.width / 2, stop.y) for stop in stops),
        (last.x - last.width / 2, last.x - last.box_width / 2, end),
    ]
    points = [(runs[0][0], start)]
    share = np.linspace(0, 1, 13)
    for k, ((_, x0, y0), (x1, _, y1)) in enumerate(pairwise(runs)):
        x0, x1 = x0 + 0.1 * (k == 0 and backwards), x1 - 0.1 * (k == len(stops) and not backwards)  # for the head
        points += zip(x0 + (x1 - x0) * share, y0 + (y1 - y0) * share**2 * (3 - 2 * share), strict=True)
    points.append((runs[-1][1], end))
    return Path(points[::-1] if backwards else points)


def _draw_arrow(ax: Axes, path: Path, dashed: bool = False) -> None:
    """The head is a patch of its own, since a dashed one would have a broken outline."""
    before, tip = np.asarray(path.vertices)[-2:]
    base = tip - 0.08 * (tip - before) / np.hypot(*(tip - before))
    ax.plot(
        *np.vstack([np.asarray(path.vertices)[:-1], base]).T, "--" if dashed else "-", color=DARK_GREY, linewidth=0.9
    )
    style: dict[str, Any] = {"mutation_scale": 10, "color": DARK_GREY, "shrinkA": 0, "shrinkB": 0, "linewidth": 0.5}
    ax.add_artist(FancyArrowPatch(base, tip, arrowstyle="-|>", **style))


def _draw_box(ax: Axes, box: _Item, name: str, note: str, stacked: bool) -> None:
    """An indexed compartment is a stack of boxes."""
    for shift in (0.05, 0.025, 0.0) if stacked else (0.0,):
        corner = (box.x - box.box_width / 2 + shift, box.y - box.box_height / 2 - shift)
        style: dict[str, Any] = {
            "facecolor": PALE_BLUE,
            "edgecolor": GREY if shift else BLUE,
            "linewidth": 0.5 if shift else 1,
        }
        ax.add_artist(FancyBboxPatch(corner, box.box_width, box.box_height, "round,pad=0,rounding_size=0.06", **style))
    middle = box.y + height_of(note, NOTE_TEXT) / 2
    ax.text(box.x, middle, name, size=NAME_TEXT, ha="center", va="center")
    ax.text(
        box.x, middle - height_of(name, NAME_TEXT) / 2, note, size=NOTE_TEXT, ha="center", va="top", color=DARK_GREY
    )


def _draw_own_flows(ax: Axes, box: _Item, inflow: _Caption, loop: _Caption, outflow: _Caption) -> None:
    """Inflows and loops above the box, side by side if there are both, and outflows below it."""
    top, bottom = box.y + box.box_height / 2, box.y - box.box_height / 2
    both = bool(inflow.names and loop.names)
    if inflow.names:
        x = box.x - both * box.box_width / 3
        _draw_arrow(ax, Path([(x, top + STEM), (x, top)]))
        inflow.write(ax, box.x - both * GAP / 2, top + STEM + inflow.height + 0.02, "right" if both else "center")
    if loop.names:
        x, turn = box.x + both * box.box_width / 5, np.linspace(np.pi, 0, 20)
        arc = np.column_stack([x + 0.11 * np.cos(turn), top + 0.14 + 0.11 * np.sin(turn)])
        _draw_arrow(ax, Path([(x - 0.11, top), *arc, (x + 0.11, top)]))
        loop.write(ax, box.x + both * GAP / 2, top + STEM + loop.height, "left" if both else "center")
    if outflow.names:
        _draw_arrow(ax, Path([(box.x, bottom), (box.x, bottom - STEM)]))
        outflow.write(ax, box.x, bottom - STEM - 0.02)
