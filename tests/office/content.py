"""What the base documents hold, whichever program makes them.

Edits find a paragraph or a slide by the label that starts its text, such as `P3` or `S2`.
"""

import random
import struct
import zlib

HEADER = "Harbour works, internal"

# Paragraphs by role. The table, the image and the empty paragraphs have no label.
REPORT = [
    ("heading", "H1 Harbour works"),
    ("body", "P1 The north quay reopened in March, two weeks ahead of plan."),
    ("body", "P2 Dredging removed 14,000 m³ of silt & gravel from the channel."),
    ("body", "P3 Pilots asked for brighter lights on the outer mole."),
    ("body", ""),
    ("subheading", "H2 Next steps"),
    ("body", "P4 Three jobs remain before the winter storms."),
    ("item", "L1 Replace the fenders"),
    ("item", "L2 Survey the slipway"),
    ("item", "L3 Repaint the crane"),
    ("body", "P5 Their costs are estimated below."),
    ("table", ""),
    ("body", "P6 Prices exclude tax, and hold for <90 days."),
    ("image", "Figure: the quay "),
    ("subheading", "H3 Risks"),
    ("body", "P7 Steel deliveries have been late twice this year."),
    ("body", "P8 The ferry cannot use berth two while divers are at work."),
    ("body", ""),
    ("body", "P9 Café owners on the front want the noise to end by six."),
    ("body", "P10 The board meets again in October."),
]
TABLE = [["Job", "Firm", "Cost"], ["Fenders", "Marlin", "8,200"], ["Slipway", "Marlin", "3,100"], ["Crane", "Ek", ""]]

Value = str | float
GOODS = ["rope", "chain", "paint", "buoys", "lamps", "bolts", "nets", "flags"]
ORDERS: list[list[Value]] = [
    [name, ["Marlin", "Ek", "Nord"][row % 3], row * 7 % 11 + 1, row * 2.25, f"=C{row}*D{row}"]
    for row, name in enumerate(GOODS, start=2)
]
WORKBOOK: dict[str, list[list[Value]]] = {
    "Orders": [
        ["Article", "Supplier", "Count", "Price", "Sum"],
        *ORDERS,
        ["All", "", "=SUM(C2:C9)", "", "=SUM(E2:E9)"],
    ],
    "Hours": [["Crew", "May", "June"], ["Deck", 120, 135], ["Dive", 40, 64], ["All", "=B2+B3", "=C2+C3"]],
    "Summary": [["Goods", "=Orders!E10"], ["Labour", "=(Hours!B4+Hours!C4)*30"], ["Budget", "=B1+B2"]],
}
FORMULA_FORMAT = "#,##0.00"

SLIDES = [
    ("S1 Harbour works", "Autumn review"),
    ("S2 Done", "North quay\nDredging"),
    ("S3 The quay today", "Seen from the mole"),
    ("S4 To do", "Fenders\nSlipway\nCrane"),
    ("S5 Costs", "Within budget"),
    ("S6 Risks", "Steel\nWeather"),
    ("S7 Questions", "Thank you"),
]


def png(seed: str) -> bytes:
    """A small image of noise that differs for each seed."""

    def chunk(body: bytes) -> bytes:
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    noise = random.Random(seed)
    rows = b"".join(b"\0" + noise.randbytes(8 * 3) for _ in range(8))
    header = struct.pack(">IIBBBBB", 8, 8, 8, 2, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR" + header) + chunk(b"IDAT" + zlib.compress(rows)) + chunk(b"IEND")
