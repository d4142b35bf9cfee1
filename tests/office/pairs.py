"""Random pairs of edits to different paragraphs, cells or slides."""

import random
from collections.abc import Iterator

import content
from case import PRESENTATIONS, TEXTS, WORKBOOKS, Case, Edit, Outcome

WORDS = "tide anchor läge berth 5% keel R&D <draft> gull winch “soon” pier".split()
COLOURS = [0xC00000, 0x008040, 0x2040FF]

PARAGRAPHS = [words.split()[0] for role, words in content.REPORT if words and role != "image"]
TABLE_CELLS = [f"table {column}{row}" for column in "ABC" for row in range(1, 5)]
NUMBER_CELLS = [f"Orders!{column}{row}" for column in "CD" for row in range(2, 10)] + ["Hours!B2", "Hours!C3"]
TEXT_CELLS = [f"Orders!{column}{row}" for column in "AB" for row in range(2, 10)] + ["Hours!A2", "Summary!A1"]
EMPTY_CELLS = ["Orders!F2", "Orders!F3", "Orders!H7", "Orders!A12", "Orders!B12", "Hours!D2", "Summary!B6"]
SLIDES = [title.split()[0] for title, _ in content.SLIDES]


def phrase(rng: random.Random) -> str:
    return " ".join(rng.sample(WORDS, 3)) + f" {rng.randrange(1000)}"


def common_edits(rng: random.Random, label: str) -> list[Edit]:
    return [
        ("append", label, f" {phrase(rng)}"),
        ("replace", label, phrase(rng)),
        ("bold", label),
        ("colour", label, rng.choice(COLOURS)),
        ("insert_after", label, f"New {phrase(rng)}"),
        ("delete", label),
        ("image", label, phrase(rng)),
    ]


def text_edit(rng: random.Random, place: str) -> Edit:
    if place in TABLE_CELLS:
        return ("table_cell", place.split()[1], phrase(rng))
    return rng.choice([*common_edits(rng, place), ("style", place, rng.choice(["Heading 1", "Heading 2"]))])


def slide_edit(rng: random.Random, place: str) -> Edit:
    return rng.choice([*common_edits(rng, place), ("notes", place, phrase(rng))])


def cell_edit(rng: random.Random, place: str) -> Edit:
    number: Edit = ("enter", place, rng.randrange(100, 9000) / 4)
    words: Edit = ("enter", place, phrase(rng))
    looks: list[Edit] = [("bold", place), ("colour", place, rng.choice(COLOURS))]
    if rng.random() < 0.1:
        return ("add_sheet", f"From_{place.replace('!', '_')}", phrase(rng))
    if place in NUMBER_CELLS:
        return rng.choice([number, number, *looks, ("number_format", place, rng.choice(["0.000", "0%", "#,##0"]))])
    if place in TEXT_CELLS:
        return rng.choice([words, words, ("enter", place, ""), *looks])
    return rng.choice([number, words, ("enter", place, f"={rng.choice(NUMBER_CELLS)}*2+Orders!E10")])


def pair(seed: int) -> Case:
    rng = random.Random(seed)
    extension = (TEXTS + WORKBOOKS + PRESENTATIONS)[seed % 6]
    if extension in TEXTS:
        places, edit = PARAGRAPHS * 2 + TABLE_CELLS, text_edit
    elif extension in WORKBOOKS:
        places, edit = NUMBER_CELLS + TEXT_CELLS + EMPTY_CELLS * 2, cell_edit
    else:
        places, edit = SLIDES, slide_edit
    distinct = iter(dict.fromkeys(rng.sample(places, len(places))))
    mine = [edit(rng, next(distinct)) for _ in range(rng.randint(1, 3))]
    theirs = [edit(rng, next(distinct)) for _ in range(rng.randint(1, 3))]

    case = Case(f"random-{seed:04}-{extension}", mine, theirs, Outcome.EITHER, extension=extension)
    if extension in ("docx", "xlsx"):
        case.by_library = tuple(side for side in ("base", "mine", "theirs") if rng.random() < 0.2)
    both_add_sheets = all(any(name == "add_sheet" for name, *_ in side) for side in (mine, theirs))
    case.any_order = both_add_sheets or bool(case.by_library)
    return case


def cases(count: int, first_seed: int) -> Iterator[Case]:
    return map(pair, range(first_seed, first_seed + count))
