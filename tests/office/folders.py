"""Writes a case as a folder, and compares the merges that are put there.

A folder has `base`, `mine` and `theirs`, and `case.json`. Unless the case must conflict, `wanted-N` has both sets of
edits made in turn, and `shows` in `case.json` lists what each of those shows.
"""

import dataclasses
import difflib
import json
import shutil
from collections.abc import Iterator
from pathlib import Path

from calc import Calc
from case import TEXTS, WORKBOOKS, Case, Edit, Outcome
from impress import Impress
from libraries import Openpyxl, PythonDocx
from libreoffice import LibreOffice, Unreadable
from writer import Writer

PASSWORD = "tide table"


def editor_for(path: Path) -> type[Writer] | type[Calc] | type[Impress]:
    if path.suffix[1:] in TEXTS:
        return Writer
    return Calc if path.suffix[1:] in WORKBOOKS else Impress


def apply(editor: object, edits: list[Edit]) -> None:
    for name, *arguments in edits:
        getattr(editor, str(name))(*arguments)


def shows(office: LibreOffice, path: Path) -> list[str]:
    with office.opened(path.as_uri()) as document:
        return list(editor_for(path)(office, document).shows())


@dataclasses.dataclass
class Saving:
    """Some edits, and the file that they are saved to."""

    edits: list[Edit]
    path: Path
    by_library: bool = False
    password: str | None = None


class Maker:
    def __init__(self, office: LibreOffice) -> None:
        self.office = office
        self.bases: dict[str, Path] = {}

    def edit(self, source: Path | None, savings: list[Saving]) -> None:
        """Each saving builds on the one before. LibreOffice keeps the document open meanwhile, for speed."""
        waiting = list(savings)
        while waiting:
            saving = waiting[0]
            if saving.by_library:
                library = PythonDocx(source) if saving.path.suffix == ".docx" else Openpyxl(source)
                apply(library, saving.edits)
                library.save(saving.path)
                source = waiting.pop(0).path
                continue
            editor = editor_for(saving.path)
            with self.office.opened(source.as_uri() if source else editor.BLANK) as document:
                while waiting and not waiting[0].by_library:
                    saving = waiting.pop(0)
                    apply(editor(self.office, document), saving.edits)
                    self.office.save(document, saving.path, saving.password)
            source = saving.path

    def base(self, case: Case) -> Path:
        by_library = "base" in case.by_library
        key = repr((case.extension, by_library, case.prepared))
        if key not in self.bases:
            path = self.office.scratch / f"base-{len(self.bases)}.{case.extension}"
            self.edit(None, [Saving([("fill",), *case.prepared], path, by_library)])
            self.bases[key] = path
        return self.bases[key]

    def make(self, case: Case, folder: Path) -> None:
        def saving(side: str, name: str) -> Saving:
            edits = {"base": [], "mine": case.mine, "theirs": case.theirs}[side]
            password = PASSWORD if side in case.encrypted else None
            return Saving(edits, folder / f"{name}.{case.extension}", side in case.by_library, password)

        folder.mkdir(parents=True)
        base = self.base(case)
        if "base" in case.encrypted:
            self.edit(base, [saving("base", "base")])
        else:
            shutil.copy(base, folder / f"base.{case.extension}")

        last = case.prefer or "theirs"
        wanted: list[Path] = []
        for first, second in (("mine", "theirs"), ("theirs", "mine")):
            savings = [saving(first, first)]
            if case.outcome != Outcome.CONFLICT and (second == last or case.any_order):
                savings.append(saving(second, f"wanted-{len(wanted) + 1}"))
                wanted.append(savings[-1].path)
            self.edit(base, savings)

        record = dataclasses.asdict(case) | {"shows": [shows(self.office, path) for path in wanted]}
        (folder / "case.json").write_text(json.dumps(record, indent=1, ensure_ascii=False), encoding="utf-8")


def differences(office: LibreOffice, merged: Path) -> list[str]:
    """The lines by which a merge differs from the nearest right result."""
    wanted = json.loads(merged.with_name("case.json").read_text(encoding="utf-8"))["shows"]
    if not wanted:
        return ["no merge is right"]
    try:
        found = shows(office, merged)
    except Unreadable:
        return ["LibreOffice cannot open it"]
    return min((list(changed_lines(lines, found)) for lines in wanted), key=len)


def changed_lines(wanted: list[str], found: list[str]) -> Iterator[str]:
    for tag, start, end, found_start, found_end in difflib.SequenceMatcher(None, wanted, found, False).get_opcodes():
        if tag != "equal":
            yield from (f"wanted {line}" for line in wanted[start:end])
            yield from (f"found  {line}" for line in found[found_start:found_end])
