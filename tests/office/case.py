"""What a case is."""

from dataclasses import dataclass, field
from enum import StrEnum

TEXTS = ("docx", "odt")
WORKBOOKS = ("xlsx", "ods")
PRESENTATIONS = ("pptx", "odp")

# The name of a method of the document's editor, and its arguments.
Edit = tuple[str | float, ...]


class Outcome(StrEnum):
    MERGE = "merge"
    # A right merge or a conflict.
    EITHER = "either"
    CONFLICT = "conflict"


@dataclass
class Case:
    name: str
    mine: list[Edit]
    # Made second when both are made in turn, so an edit that moves things belongs here.
    theirs: list[Edit]
    outcome: Outcome = Outcome.MERGE
    # A word that the reason for the conflict must have.
    reason: str = ""
    # The side that wins at clashes. Its edits are made last.
    prefer: str | None = None
    # Whether it is as right to make theirs first.
    any_order: bool = False
    # Edits that the base has beyond the usual content.
    prepared: list[Edit] = field(default_factory=list)
    # Which of base, mine and theirs are saved by python-docx or openpyxl, and which with a password.
    by_library: tuple[str, ...] = ()
    encrypted: tuple[str, ...] = ()
    extension: str = ""
