"""The chart in docs/performance.md, as an SVG with a background of its own."""

from math import ceil, floor, log10

from benchmarks.figures import duration
from benchmarks.sides import COMPILED, DELTA_TRIGGER, EXTENSION, ROW_TRIGGER

_LINES = {
    ROW_TRIGGER: ("#9aa3af", "Trigger that sums again"),
    EXTENSION: ("#1f6fd0", "srml-pg, extension"),
    COMPILED: ("#e08a1e", "srml-pg, compiled"),
    DELTA_TRIGGER: ("#3b434d", "Delta trigger"),
}
_WIDTH, _HEIGHT = 780, 380
_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 550, 45, 330


def svg(seconds: dict[int, dict[str, float]]) -> str:
    """Each side's time for one insert, by the number of children. Both axes are logarithmic."""
    times = [time for sides in seconds.values() for time in sides.values()]
    low, high = floor(log10(min(times))), ceil(log10(max(times)))
    first, last = log10(min(seconds)), log10(max(seconds))

    def x(children: int) -> int:
        return round(_LEFT + (_RIGHT - _LEFT) * (log10(children) - first) / (last - first or 1))

    def y(time: float) -> int:
        return round(_BOTTOM - (_BOTTOM - _TOP) * (log10(time) - low) / (high - low))

    parts = []
    for time in (10.0**power for power in range(low, high + 1)):
        parts.append(f'<path d="M{_LEFT} {y(time)}H{_RIGHT}" stroke="#e3e6ea"/>')
        parts.append(_text(_LEFT - 8, y(time) + 4, duration(time), 'text-anchor="end"'))
    parts += [_text(x(n), _BOTTOM + 18, f"{n:,}", 'text-anchor="middle"') for n in seconds]
    ends, label = seconds[max(seconds)], 0
    for side in sorted(_LINES, key=ends.get, reverse=True):
        colour, name = _LINES[side]
        points = " ".join(f"{x(n)},{y(sides[side])}" for n, sides in seconds.items())
        parts.append(
            f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>'
        )
        label = max(
            y(ends[side]) + 4, label + 15
        )  # Lines that end together keep their names apart.
        parts.append(
            _text(_RIGHT + 8, label, f"{name}: {duration(ends[side])}", f'fill="{colour}"')
        )
    middle = (_LEFT + _RIGHT) // 2
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}"'
            ' font-family="sans-serif" font-size="12" fill="#1c2128">',
            f'<rect width="{_WIDTH}" height="{_HEIGHT}" fill="#fff"/>',
            _text(12, 22, "One insert that keeps a balance", 'font-size="14" font-weight="bold"'),
            _text(middle, _BOTTOM + 38, "Entries already in the account", 'text-anchor="middle"'),
            *parts,
            "</svg>\n",
        ]
    )


def _text(x: int, y: int, words: str, attributes: str) -> str:
    return f'<text x="{x}" y="{y}" {attributes}>{words}</text>'
