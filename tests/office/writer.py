"""Edits a text document in LibreOffice, and tells what it shows."""

from collections.abc import Iterator
from itertools import groupby

import content
from libreoffice import LibreOffice, Uno, fingerprint, indexed, uno

STYLES = {"heading": "Heading 1", "subheading": "Heading 2"}
PARAGRAPH_BREAK = 0
RUN_PROPERTIES = ("CharColor", "CharHeight", "CharPosture", "CharWeight", "HyperLinkURL", "TextPortionType")


class Writer:
    BLANK = "private:factory/swriter"

    def __init__(self, office: LibreOffice, document: Uno) -> None:
        self.office = office
        self.document = document
        self.text = document.Text

    def _create(self, service: str) -> Uno:
        return self.document.createInstance(f"com.sun.star.text.{service}")

    def _paragraph(self, label: str) -> Uno:
        for block in self.text:
            if is_paragraph(block) and block.String.startswith(f"{label} "):
                return block
        raise KeyError(label)

    def _cursor(self, label: str) -> Uno:
        return self.text.createTextCursorByRange(self._paragraph(label))

    def _attach(self, label: str, thing: Uno) -> None:
        self.text.insertTextContent(self._paragraph(label).End, thing, False)

    def _page_style(self) -> Uno:
        return self.document.StyleFamilies["PageStyles"][self.text.createTextCursor().PageStyleName]

    def fill(self) -> None:
        paragraphs = [(role, words) for role, words in content.REPORT if role != "table"]
        self.text.String = "\r".join(words for _, words in paragraphs)
        for paragraph, (role, _) in zip(list(self.text), paragraphs, strict=True):
            paragraph.ParaStyleName = STYLES.get(role, "Standard")
        self.start_list("L1", "L3")
        self.image("Figure:", "quay")
        self.header(content.HEADER)
        table = self._create("TextTable")
        table.initialize(len(content.TABLE), len(content.TABLE[0]))
        self.text.insertTextContent(self._paragraph("P6").Start, table, False)
        table.setDataArray(content.TABLE)

    def append(self, label: str, words: str) -> None:
        self._paragraph(label).End.String = words

    def replace(self, label: str, words: str) -> None:
        self._cursor(label).String = f"{label} {words}"

    def bold(self, label: str) -> None:
        """Only the label, so that the paragraph gains a run."""
        cursor = self._cursor(label)
        cursor.collapseToStart()
        cursor.goRight(len(label), True)
        cursor.CharWeight = 150.0

    def colour(self, label: str, rgb: int) -> None:
        self._cursor(label).CharColor = rgb

    def style(self, label: str, name: str) -> None:
        self._paragraph(label).ParaStyleName = name

    def insert_after(self, label: str, words: str) -> None:
        cursor = self._cursor(label)
        cursor.collapseToEnd()
        self.text.insertControlCharacter(cursor, PARAGRAPH_BREAK, False)
        cursor.String = words

    def delete(self, label: str) -> None:
        self.text.removeTextContent(self._paragraph(label))

    def move(self, label: str, after: str) -> None:
        words = self._paragraph(label).String
        self.delete(label)
        self.insert_after(after, words)

    def image(self, label: str, seed: str) -> None:
        image = self._create("TextGraphicObject")
        image.Graphic = self.office.graphic(content.png(seed))
        image.AnchorType = uno.Enum("com.sun.star.text.TextContentAnchorType", "AS_CHARACTER")
        image.Width = image.Height = 1000
        self._attach(label, image)

    def table_cell(self, name: str, words: str) -> None:
        self.document.TextTables[0].getCellByName(name).String = words

    def table_row(self, before: int, words: str) -> None:
        self.document.TextTables[0].Rows.insertByIndex(before - 1, 1)
        self.table_cell(f"A{before}", words)

    def footnote(self, label: str, words: str) -> None:
        note = self._create("Footnote")
        self._attach(label, note)
        note.String = words

    def comment(self, label: str, words: str) -> None:
        note = self._create("textfield.Annotation")
        note.Author = f"Reader of {label}"
        note.Content = words
        self._attach(label, note)

    def hyperlink(self, label: str, url: str) -> None:
        self._cursor(label).HyperLinkURL = url

    def start_list(self, first: str, last: str) -> None:
        rules = self._create("NumberingRules")
        cursor = self._cursor(first)
        cursor.gotoRange(self._paragraph(last).End, True)
        cursor.NumberingRules = rules

    def header(self, words: str) -> None:
        style = self._page_style()
        style.HeaderIsOn = True
        style.HeaderText.String = words

    def track_changes(self) -> None:
        self.document.RecordChanges = True

    def shows(self) -> Iterator[str]:
        style = self._page_style()
        yield f"header: {style.HeaderText.String if style.HeaderIsOn else None}"
        yield from blocks(self.text)
        yield f"images: {sorted(fingerprint(image.Graphic) for image in indexed(self.document.GraphicObjects))}"


def is_paragraph(block: Uno) -> bool:
    return bool(block.supportsService("com.sun.star.text.Paragraph"))


def blocks(text: Uno) -> Iterator[str]:
    for block in text.createEnumeration():
        if is_paragraph(block):
            yield f"[{block.ParaStyleName}|{block.ListLabelString}] {runs(block)}"
        else:
            for name in block.CellNames:
                yield f"table {name}: {' / '.join(blocks(block.getCellByName(name)))}"


def runs(paragraph: Uno) -> str:
    """Neighbours that look alike are joined, since programs split runs as they please."""
    pieces = [piece for portion in paragraph.createEnumeration() if (piece := run(portion))[1]]
    groups = groupby(pieces, key=lambda piece: piece[0])
    return "".join(f"<{look}>{''.join(words for _, words in group)}" for look, group in groups)


def run(portion: Uno) -> tuple[str, str]:
    """The look and the words of a part of a paragraph."""
    colour, height, posture, weight, url, kind = portion.getPropertyValues(RUN_PROPERTIES)
    match kind:
        case "Footnote":
            return "footnote", f"{portion.String} {portion.Footnote.String.strip()}"
        case "Annotation":
            return "comment", f"{portion.TextField.Author}: {portion.TextField.Content}"
        case "Redline":
            return "tracked", f"{portion.RedlineType} {'starts' if portion.IsStart else 'ends'}"
        case "Frame":
            frames = portion.createContentEnumeration("com.sun.star.text.TextContent")
            return "image", " ".join(fingerprint(frame.Graphic) for frame in frames)
    marks = [f"{height:g}pt", url]
    if weight > 100:
        marks.append("bold")
    if posture.value != "NONE":
        marks.append("italic")
    if colour >= 0:
        marks.append(f"#{colour:06x}")
    return " ".join(filter(None, marks)), portion.String
