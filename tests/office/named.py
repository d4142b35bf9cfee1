"""The cases that have a story."""

from collections.abc import Iterator
from dataclasses import replace

from case import PRESENTATIONS, TEXTS, WORKBOOKS, Case, Edit, Outcome

EITHER = Outcome.EITHER
CONFLICT = Outcome.CONFLICT
TRACK: Edit = ("track_changes",)


def both_add(edit: str, mine: str, theirs: str) -> Case:
    return Case(f"both-add-{edit}", [(edit, mine, "from me")], [(edit, theirs, "from them")])


def clashes(name: str, mine: list[Edit], theirs: list[Edit], reason: str = "") -> Iterator[Case]:
    yield Case(name, mine, theirs, CONFLICT, reason)
    for side in ("mine", "theirs"):
        yield Case(f"{name}-prefer-{side}", mine, theirs, prefer=side)


def savings(mine: list[Edit], theirs: list[Edit]) -> Iterator[Case]:
    """Edits that would merge, saved in other ways."""
    yield Case("encrypted", mine, theirs, CONFLICT, "encrypted", encrypted=("base", "mine", "theirs"))
    yield Case("encrypted-by-one", mine, theirs, CONFLICT, "encrypted", encrypted=("theirs",))
    for saved in (("base",), ("mine",), ("base", "mine"), ("base", "theirs"), ("base", "mine", "theirs")):
        yield Case(f"library-saves-{'-'.join(saved)}", mine, theirs, by_library=saved, any_order=True)
    yield Case("library-file-only-resaved", mine, [], by_library=("base", "mine"), any_order=True)


def texts() -> Iterator[Case]:
    early: Edit = ("append", "P1", " Said by me.")
    late: Edit = ("append", "P8", " Said by them.")
    cell: Edit = ("table_cell", "B3", "My firm")
    yield both_add("image", "P2", "P8")
    yield both_add("footnote", "P8", "P2")
    yield both_add("comment", "P2", "P8")
    footnotes = both_add("footnote", "P2", "P8")
    yield replace(footnotes, name="both-add-footnote-to-some", prepared=[("footnote", "P4", "an old note")])
    yield Case("both-start-list", [("start_list", "P1", "P2")], [("start_list", "P7", "P8")])
    yield Case(
        "both-add-hyperlink",
        [("hyperlink", "P2", "https://mine.example/")],
        [("hyperlink", "P8", "https://theirs.example/")],
    )
    yield Case("header-and-body", [early], [("header", "Harbour works, public")])
    yield Case("cells-of-one-table", [cell], [("table_cell", "C3", "9,999")])
    yield Case("table-row-and-cell", [cell], [("table_row", 2, "Lights")])
    yield Case("paragraph-moved", [early], [("move", "P3", "P7")])
    yield Case("edited-paragraph-moved", [early], [("move", "P1", "P7")], EITHER)
    yield Case("edited-paragraph-deleted", [early], [("delete", "P1")], CONFLICT)
    yield Case(
        "both-append-at-end",
        [("insert_after", "P10", "My last word.")],
        [("insert_after", "P10", "Their last word.")],
        EITHER,
        any_order=True,
    )
    yield from clashes("same-paragraph", [early, ("replace", "P4", "Mine.")], [("replace", "P4", "Theirs."), late])
    yield Case("same-table-cell", [cell], [("table_cell", "B3", "Their firm")], CONFLICT)
    yield Case("tracked-by-both", [TRACK, early], [TRACK, late], CONFLICT, "tracked")
    yield Case("tracked-by-one", [early], [TRACK, late])
    yield from savings([early, cell], [late, ("bold", "P3")])


def workbooks() -> Iterator[Case]:
    count: Edit = ("enter", "Orders!C6", 500)
    price: Edit = ("enter", "Orders!D3", 0.5)
    formula: Edit = ("enter", "Summary!B5", "=Orders!D7*2")
    for shift in ("insert_row", "delete_row", "insert_column", "delete_column"):
        name = shift.replace("_", "-")
        yield Case(f"{name}-and-value", [count], [(shift, "Orders!B4")], EITHER)
        yield Case(f"{name}-and-formula", [formula], [(shift, "Orders!B4")], EITHER)
    yield Case("insert-row-and-note", [("comment", "Orders!A7", "Ask again")], [("insert_row", "Orders!B4")], EITHER)
    original: Edit = ("enter", "Summary!B6", "=Orders!D7*2")
    yield Case("copied-formula-and-row", [formula], [("insert_row", "Orders!B4")], EITHER, prepared=[original])
    day: Edit = ("enter", "Orders!A12", "Monday")
    hours: Edit = ("enter", "Orders!B12", 8)
    yield Case("two-new-records", [day, hours], [day, ("enter", "Orders!C12", 2)], CONFLICT, "row 12")
    yield Case("sorted-and-value", [count], [("sort", "Orders!A2:E9")], EITHER)
    yield Case("sorted-and-new-cell", [("enter", "Orders!F2", "late")], [("sort", "Orders!A2:E9")], EITHER)
    yield Case("renamed-sheet-and-value", [count], [("rename_sheet", "Orders", "Bought")], EITHER)
    yield Case("renamed-sheet-and-formula", [formula], [("rename_sheet", "Orders", "Bought")], EITHER)
    yield replace(both_add("add_sheet", "Mine", "Theirs"), name="both-add-sheet", any_order=True)
    yield replace(both_add("add_sheet", "New", "New"), name="both-add-same-sheet", outcome=CONFLICT)
    yield replace(both_add("comment", "Orders!A3", "Orders!B7"), outcome=EITHER)
    yield Case("comment-and-value", [count], [("comment", "Orders!A3", "Ask again")])
    yield Case("merged-cells-and-value", [("enter", "Orders!B10", "x")], [("merge_cells", "Orders!A10:B10")], EITHER)
    yield Case("column-width-and-value", [count], [("column_width", "Orders!C1", 60)])
    yield Case("one-total", [count], [price])
    yield Case("formula-over-changed-cell", [formula], [("enter", "Orders!D7", 1000)])
    yield Case("chart-over-both", [count], [price], prepared=[("chart", "Orders!C1:D9")])
    yield Case("value-and-format-of-one-cell", [count], [("bold", "Orders!C6"), ("number_format", "Orders!C6", "0.0")])
    mine: Edit = ("enter", "Orders!B3", "My firm")
    yield from clashes("same-cell", [mine, count], [("enter", "Orders!B3", "Their firm"), price], "B3")
    yield Case("tracked-by-both", [TRACK, count], [TRACK, price], CONFLICT, "tracked")
    yield Case("tracked-by-one", [count], [TRACK, price], EITHER)
    yield from savings([count, mine], [price, ("bold", "Orders!A5")])


def presentations() -> Iterator[Case]:
    early: Edit = ("append", "S1", " by me")
    late: Edit = ("append", "S6", " by them")
    yield both_add("image", "S2", "S6")
    yield both_add("notes", "S1", "S6")
    yield replace(both_add("insert_after", "S2", "S5"), name="both-add-slide")
    at_end = both_add("insert_after", "S7", "S7")
    yield replace(at_end, name="both-add-slide-at-end", outcome=EITHER, any_order=True)
    yield Case("slide-moved", [early], [("move", "S4", "S6")])
    yield Case("edited-slide-moved", [("replace", "S4", "Nothing")], [("move", "S4", "S6")], EITHER)
    yield Case("edited-slide-deleted", [("replace", "S4", "Nothing")], [("delete", "S4")], CONFLICT)
    yield Case("slide-deleted-before-edit", [("notes", "S5", "Newer figures")], [("delete", "S2")])
    yield from clashes("same-slide", [early, ("replace", "S4", "Mine")], [("replace", "S4", "Theirs"), late])
    yield from savings([early], [late])


def cases() -> Iterator[Case]:
    for extensions, stories in ((TEXTS, texts), (WORKBOOKS, workbooks), (PRESENTATIONS, presentations)):
        for extension in extensions:
            for case in stories():
                if extension in ("docx", "xlsx") or not case.by_library:
                    yield replace(case, name=f"{extension}-{case.name}", extension=extension)
