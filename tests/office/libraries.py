"""The everyday edits of `writer` and `calc`, made by python-docx and openpyxl."""

import copy
import importlib
import io
from pathlib import Path
from typing import Any

import content

# Debian's packages have no type stubs.
docx: Any = importlib.import_module("docx")
openpyxl: Any = importlib.import_module("openpyxl")

STYLES = {"heading": "Heading 1", "subheading": "Heading 2", "item": "List Number"}


class PythonDocx:
    def __init__(self, path: Path | None) -> None:
        self.document = docx.Document(path and str(path))

    def _paragraph(self, label: str) -> Any:
        return next(found for found in self.document.paragraphs if found.text.startswith(f"{label} "))

    def fill(self) -> None:
        self.document.sections[0].header.paragraphs[0].text = content.HEADER
        for role, words in content.REPORT:
            if role != "table":
                self.document.add_paragraph(words, STYLES.get(role))
                continue
            table = self.document.add_table(0, len(content.TABLE[0]), "Table Grid")
            for row in content.TABLE:
                for cell, value in zip(table.add_row().cells, row, strict=True):
                    cell.text = value
        self.image("Figure:", "quay")

    def append(self, label: str, words: str) -> None:
        self._paragraph(label).add_run(words)

    def replace(self, label: str, words: str) -> None:
        self._paragraph(label).text = f"{label} {words}"

    def bold(self, label: str) -> None:
        self._paragraph(label).runs[0].bold = True

    def colour(self, label: str, rgb: int) -> None:
        for run in self._paragraph(label).runs:
            run.font.color.rgb = docx.shared.RGBColor.from_string(f"{rgb:06X}")

    def style(self, label: str, name: str) -> None:
        # A look-up by name misses LibreOffice's spelling of the headings.
        self._paragraph(label).style = next(style for style in self.document.styles if style.name == name)

    def insert_after(self, label: str, words: str) -> None:
        paragraph = self._paragraph(label)
        element = copy.deepcopy(paragraph._p)
        paragraph._p.addnext(element)
        type(paragraph)(element, paragraph._parent).text = words

    def delete(self, label: str) -> None:
        element = self._paragraph(label)._p
        element.getparent().remove(element)

    def image(self, label: str, seed: str) -> None:
        self._paragraph(label).add_run().add_picture(io.BytesIO(content.png(seed)), docx.shared.Cm(1))

    def table_cell(self, name: str, words: str) -> None:
        self.document.tables[0].cell(int(name[1:]) - 1, ord(name[0]) - ord("A")).text = words

    def save(self, path: Path) -> None:
        self.document.save(str(path))


class Openpyxl:
    def __init__(self, path: Path | None) -> None:
        self.book = openpyxl.load_workbook(path) if path else openpyxl.Workbook()

    def _cell(self, place: str) -> Any:
        sheet, cell = place.split("!")
        return self.book[sheet][cell]

    def _font(self, place: str, **changes: object) -> None:
        font = copy.copy(self._cell(place).font)
        for name, value in changes.items():
            setattr(font, name, value)
        self._cell(place).font = font

    def fill(self) -> None:
        self.book.remove(self.book.active)
        for name, rows in content.WORKBOOK.items():
            self.book.create_sheet(name)
            for number, row in enumerate(rows, start=1):
                for column, value in zip("ABCDE", row, strict=False):
                    self.enter(f"{name}!{column}{number}", value)
        for column in "ABCDE":
            self.bold(f"Orders!{column}1")

    def enter(self, place: str, value: content.Value) -> None:
        self._cell(place).value = None if value == "" else value
        if str(value).startswith("="):
            self.number_format(place, content.FORMULA_FORMAT)

    def bold(self, place: str) -> None:
        self._font(place, bold=True)

    def colour(self, place: str, rgb: int) -> None:
        self._font(place, color=f"FF{rgb:06X}")

    def number_format(self, place: str, code: str) -> None:
        self._cell(place).number_format = code

    def add_sheet(self, name: str, words: str) -> None:
        self.book.create_sheet(name)
        self.enter(f"{name}!A1", words)
        self.enter(f"{name}!B2", "=Orders!E10/2")

    def save(self, path: Path) -> None:
        self.book.save(path)
