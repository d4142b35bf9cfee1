"""Draws the times as an SVG bar chart. It paints its own background, so a page's theme cannot hide it."""

import math

from report import NAMES, Cell, cell, measured

COLOURS = dict(zip(NAMES, ("#0072b2", "#56b4e9", "#009e73", "#8c959f", "#e69f00", "#cc79a7"), strict=True))
LEFT, DECADE, BAR = 130, 95, 14
TICKS = 0.001, 0.01, 0.1, 1, 10, 100


def width(seconds: float) -> float:
    return max(2, DECADE * math.log10(min(max(seconds, TICKS[0]), TICKS[-1]) / TICKS[0]))


def text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y}" text-anchor="{anchor}">{words}</text>'


def bar(x: float, y: float, length: float, system: str) -> str:
    return f'<rect x="{x}" y="{y}" width="{length:.0f}" height="{BAR - 2}" fill="{COLOURS[system]}"/>'


def svg(speed: dict[str, dict[str, Cell]]) -> str:
    parts, y = [text(16, 22, "Seconds on a logarithmic scale; shorter is better")], 84
    x = LEFT
    for system in measured(speed):
        parts += [bar(x, 34, 12, system), text(x + 16, 44, NAMES[system])]
        x += 32 + 6 * len(NAMES[system])
    for name, row in speed.items():
        parts.append(text(LEFT - 8, y + 10, name, "end"))
        for system in filter(row.__contains__, NAMES):
            value = row[system]
            length = 0 if value == "failed" else width(float(value.split()[1]) if isinstance(value, str) else value)
            parts += [bar(LEFT, y, length, system), text(LEFT + length + 5, y + 10, cell(row, system))]
            y += BAR
        y += BAR
    grid = [
        f'<path d="M{LEFT + DECADE * n} 78V{y - BAR}" stroke="#e1e4e8"/>'
        + text(LEFT + DECADE * n, 72, f"{tick:g}", "middle")
        for n, tick in enumerate(TICKS)
    ]
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="750" height="{y}" viewBox="0 0 750 {y}"'
            ' font-family="sans-serif" font-size="11" fill="#1f2328">',
            '<rect width="100%" height="100%" rx="6" fill="#fff"/>',
            *grid,
            *parts,
            "</svg>\n",
        ]
    )
