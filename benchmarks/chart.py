"""The chart in docs/performance.md, as an SVG with a background of its own."""

from benchmarks.sides import CHECK, COMPILED, EXTENSION, NO_RULES, ROW_TRIGGER, STATEMENT_TRIGGER

_COLOURS = {
    NO_RULES: "#c9ced6",
    CHECK: "#9aa3af",
    STATEMENT_TRIGGER: "#6b7480",
    EXTENSION: "#1f6fd0",
    COMPILED: "#e08a1e",
}
_LEFT, _UNIT, _BAR, _WIDTH = 250, 210, 13, 780


def svg(figures: dict[str, dict[str, float]]) -> str:
    """Each side's time as a multiple of the row trigger's."""
    parts, y = [], 56
    for name, seconds in figures.items():
        if ROW_TRIGGER not in seconds:
            continue
        sides = [side for side in _COLOURS if side in seconds]
        middle = y + len(sides) * _BAR / 2 + 4
        parts.append(f'<text x="{_LEFT - 10}" y="{middle}" text-anchor="end">{name}</text>')
        for side in sides:
            ratio = seconds[side] / seconds[ROW_TRIGGER]
            width = round(ratio * _UNIT)
            parts += [
                f'<rect x="{_LEFT}" y="{y}" width="{width}" height="{_BAR - 2}"'
                f' fill="{_COLOURS[side]}"/>',
                f'<text x="{_LEFT + width + 4}" y="{y + 10}" font-size="10">'
                f"{ratio:.2f} {side}</text>",
            ]
            y += _BAR
        y += 14
    line = _LEFT + _UNIT
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{y}"'
            ' font-family="sans-serif" font-size="12" fill="#1c2128">',
            f'<rect width="{_WIDTH}" height="{y}" fill="#fff"/>',
            '<text x="12" y="22" font-size="14" font-weight="bold">'
            "Time relative to a hand-written row trigger (shorter is better)</text>",
            f'<path d="M{line} 48V{y - 8}" stroke="#c9ced6" stroke-dasharray="3 3"/>',
            f'<text x="{line}" y="43" text-anchor="middle" font-size="10">row trigger = 1</text>',
            *parts,
            "</svg>\n",
        ]
    )
