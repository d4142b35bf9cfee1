"""Edits a presentation in LibreOffice, and tells what it shows."""

from collections.abc import Iterator

import content
from libreoffice import LibreOffice, Uno, fingerprint, indexed, struct

TITLE_AND_CONTENT = 1


class Impress:
    BLANK = "private:factory/simpress"

    def __init__(self, office: LibreOffice, document: Uno) -> None:
        self.office = office
        self.document = document
        self.slides = document.DrawPages

    def _position(self, label: str) -> int:
        titles = [slide[0].String for slide in indexed(self.slides)]
        return [title.split(" ")[0] for title in titles].index(label)

    def _slide(self, label: str) -> Uno:
        return self.slides[self._position(label)]

    def fill(self) -> None:
        write(self.slides[0], *content.SLIDES[0])
        for position, (title, body) in enumerate(content.SLIDES[1:]):
            write(self.slides.insertNewByIndex(position), title, body)
        self.image("S3", "quay")
        self.notes("S2", "Thank the divers.")
        self.notes("S5", "Figures are from September.")

    def append(self, label: str, words: str) -> None:
        self._slide(label)[0].End.String = words

    def replace(self, label: str, words: str) -> None:
        self._slide(label)[1].String = words

    def bold(self, label: str) -> None:
        self._slide(label)[1].CharWeight = 150.0

    def colour(self, label: str, rgb: int) -> None:
        self._slide(label)[0].CharColor = rgb

    def notes(self, label: str, words: str) -> None:
        notes_of(self._slide(label))[0].String = words

    def image(self, label: str, seed: str) -> None:
        shape = self.document.createInstance("com.sun.star.drawing.GraphicObjectShape")
        self._slide(label).add(shape)
        shape.Graphic = self.office.graphic(content.png(seed))
        shape.Position = struct("awt.Point", X=20000, Y=9000)
        shape.Size = struct("awt.Size", Width=4000, Height=4000)

    def insert_after(self, label: str, title: str, body: str = "To be written") -> None:
        write(self.slides.insertNewByIndex(self._position(label)), title, body)

    def delete(self, label: str) -> None:
        self.slides.remove(self._slide(label))

    def move(self, label: str, after: str) -> None:
        """For slides of plain text. LibreOffice moves slides only in a window, so this one is made again."""
        title, body = (shape.String for shape in indexed(self._slide(label)))
        self.delete(label)
        self.insert_after(after, title, body)

    def shows(self) -> Iterator[str]:
        for slide in indexed(self.slides):
            shapes = " ".join(describe(shape) for shape in indexed(slide))
            notes = "".join(shape.String for shape in notes_of(slide))
            yield f"slide: {shapes} notes: {notes!r}"


def write(slide: Uno, title: str, body: str) -> None:
    slide.Layout = TITLE_AND_CONTENT
    slide[0].String = title
    slide[1].String = body


def notes_of(slide: Uno) -> list[Uno]:
    return [shape for shape in indexed(slide.NotesPage) if shape.ShapeType.endswith(".NotesShape")]


def describe(shape: Uno) -> str:
    if shape.ShapeType.endswith(".GraphicObjectShape"):
        return f"<image {fingerprint(shape.Graphic)}>"
    cursor = shape.createTextCursor()
    cursor.gotoStart(False)
    cursor.goRight(1, True)
    bold = " bold" if cursor.CharWeight > 100 else ""
    return f"<#{max(cursor.CharColor, 0):06x}{bold}>{shape.String!r}"
