"""What a job has learnt about its scan, kept beside its journal so that a resume need not again."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cbct.errors import about, topic_of
from cbct.files.disk import sync
from cbct.pixels.survey import Survey


@dataclass(frozen=True)
class CheckOutcome:
    """The outcome of the scan check."""

    warnings: list[str]
    has_seen_values: bool


@dataclass(frozen=True)
class SurveyFile:
    """`key` stands for everything that the voxels depend on."""

    path: Path
    key: str

    def save(self, survey: Survey | None, checked: CheckOutcome | None) -> None:
        notes: dict[str, Any] = {"key": self.key}
        if checked is not None:
            notes["warnings"] = [(topic_of(message), message) for message in checked.warnings]
            notes["has_seen_values"] = checked.has_seen_values
        arrays: dict[str, Any] = {} if survey is None else survey.as_arrays()
        with self.path.open("wb") as file:
            np.savez(file, notes=json.dumps(notes), **arrays)
            sync(file)

    def load(self) -> tuple[Survey | None, CheckOutcome | None]:
        """Nothing, if the file is missing, damaged or another job's; it is then measured again."""
        try:
            with self.path.open("rb") as file, np.load(file) as stored:
                arrays = dict(stored)
            notes = json.loads(str(arrays.pop("notes")))
        except (OSError, EOFError, KeyError, NotImplementedError, ValueError, zipfile.BadZipFile):
            return None, None
        if notes["key"] != self.key:
            return None, None
        checked = None
        if "warnings" in notes:
            checked = CheckOutcome(
                [about(*each) for each in notes["warnings"]], notes["has_seen_values"]
            )
        return Survey.from_arrays(arrays) if arrays else None, checked
