"""Edits a workbook in LibreOffice, and tells what it shows. Places are written as `Orders!B3`."""

import re
from collections.abc import Iterator
from itertools import product

import content
from libreoffice import LibreOffice, Uno, indexed, options, struct, uno


class Calc:
    BLANK = "private:factory/scalc"

    def __init__(self, _office: LibreOffice, document: Uno) -> None:
        self.document = document
        self.sheets = document.Sheets

    def _range(self, place: str) -> Uno:
        sheet, cells = place.split("!")
        return self.sheets[sheet].getCellRangeByName(cells)

    def fill(self) -> None:
        blank = self.sheets[0].Name
        for name, rows in content.WORKBOOK.items():
            self.sheets.insertNewByName(name, self.sheets.Count)
            for number, row in enumerate(rows, start=1):
                for column, value in zip("ABCDE", row, strict=False):
                    self.enter(f"{name}!{column}{number}", value)
        self.sheets.removeByName(blank)
        self.bold("Orders!A1:E1")

    def enter(self, place: str, value: content.Value) -> None:
        self._range(place).Formula = re.sub(r"(\w+)!", r"$\1.", str(value))
        # Left alone, a formula takes the format of its inputs, and the order of edits would matter.
        if str(value).startswith("="):
            self.number_format(place, content.FORMULA_FORMAT)

    def bold(self, place: str) -> None:
        self._range(place).CharWeight = 150.0

    def colour(self, place: str, rgb: int) -> None:
        self._range(place).CharColor = rgb

    def number_format(self, place: str, code: str) -> None:
        formats = self.document.NumberFormats
        locale = struct("lang.Locale")
        key = formats.queryKey(code, locale, False)
        self._range(place).NumberFormat = key if key >= 0 else formats.addNew(code, locale)

    def add_sheet(self, name: str, words: str) -> None:
        self.sheets.insertNewByName(name, self.sheets.Count)
        self.enter(f"{name}!A1", words)
        self.enter(f"{name}!B2", "=Orders!E10/2")

    def rename_sheet(self, old: str, new: str) -> None:
        self.sheets[old].Name = new

    def insert_row(self, place: str) -> None:
        self._range(place).Rows.insertByIndex(0, 1)

    def delete_row(self, place: str) -> None:
        self._range(place).Rows.removeByIndex(0, 1)

    def insert_column(self, place: str) -> None:
        self._range(place).Columns.insertByIndex(0, 1)

    def delete_column(self, place: str) -> None:
        self._range(place).Columns.removeByIndex(0, 1)

    def sort(self, place: str) -> None:
        by_first_column = struct("table.TableSortField", Field=0, IsAscending=True)
        fields = uno.Any("[]com.sun.star.table.TableSortField", (by_first_column,))
        self._range(place).sort(options(SortFields=fields, ContainsHeader=False))

    def merge_cells(self, place: str) -> None:
        self._range(place).merge(True)

    def column_width(self, place: str, millimetres: int) -> None:
        self._range(place).Columns.Width = millimetres * 100

    def comment(self, place: str, words: str) -> None:
        cell = self._range(place)
        cell.Spreadsheet.Annotations.insertNew(cell.CellAddress, words)

    def chart(self, place: str) -> None:
        cells = self._range(place)
        frame = struct("awt.Rectangle", X=14000, Y=500, Width=9000, Height=6000)
        cells.Spreadsheet.Charts.addNewByName("Chart", frame, (cells.RangeAddress,), True, False)

    def track_changes(self) -> None:
        self.document.RecordChanges = True

    def shows(self) -> Iterator[str]:
        for sheet in indexed(self.sheets):
            name = sheet.Name
            widths = [round(sheet.Columns[column].Width / 1000) for column in range(6)]
            yield f"sheet {name}, columns of {widths} cm"
            yield from (f"{name}!{cell}" for cell in self._cells(sheet))
            for note in indexed(sheet.Annotations):
                yield f"{name}!{address(note.Position.Column, note.Position.Row)} note: {note.String}"
            for chart in indexed(sheet.Charts):
                yield f"{name} chart: {chart.EmbeddedObject.Data.Data}"

    def _cells(self, sheet: Uno) -> Iterator[str]:
        used = sheet.createCursor()
        used.gotoEndOfUsedArea(False)
        end = used.RangeAddress
        formulas = sheet.getCellRangeByPosition(0, 0, end.EndColumn, end.EndRow).getFormulaArray()
        looks = self._looks(sheet.getCellRangeByPosition(0, 0, end.EndColumn + 1, end.EndRow + 1))
        for row, line in enumerate(formulas):
            for column, formula in enumerate(line):
                shown = sheet.getCellByPosition(column, row).String if formula else ""
                look = looks[column, row]
                if formula or look:
                    yield f"{address(column, row)}: {formula!r} shows {shown!r} {look}"

    def _looks(self, cells: Uno) -> dict[tuple[int, int], str]:
        """By column and row. One question for each block of like cells is much faster than one for each cell."""
        looks = {}
        for block in indexed(cells.CellFormatRanges):
            background, colour, weight, key = block.getPropertyValues(
                ("CellBackColor", "CharColor", "CharWeight", "NumberFormat")
            )
            marks = [self.document.NumberFormats.getByKey(key).FormatString.replace("General", "")]
            if weight > 100:
                marks.append("bold")
            # Automatic and black look the same, and programs turn one into the other.
            if colour > 0:
                marks.append(f"#{colour:06x}")
            if background >= 0:
                marks.append(f"on #{background:06x}")
            if block.getIsMerged():
                span = block.Spreadsheet.createCursorByRange(block)
                span.collapseToMergedArea()
                marks.append(f"merged {span.Columns.Count}x{span.Rows.Count}")
            area = block.RangeAddress
            for place in product(range(area.StartColumn, area.EndColumn + 1), range(area.StartRow, area.EndRow + 1)):
                looks[place] = " ".join(filter(None, marks))
        return looks


def address(column: int, row: int) -> str:
    return f"{chr(ord('A') + column)}{row + 1}"
