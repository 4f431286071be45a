"""A study's folder: its settings, and one file for each finished replicate. Nothing is pickled."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from bayesmap._version import __version__
from bayesmap.errors import InputError, listing
from bayesmap.files import PathLike, atomic_path
from bayesmap.studies.design import Design
from bayesmap.studies.fingerprint import digest
from bayesmap.studies.replicates import Outcome, Scored, Task, simulate

FORMAT = 1
SETTINGS = "study.json"
_VERSION = "the version of bayesmap"


def settings_of(design: Design, seed: int) -> dict[str, Any]:
    """Whatever a replicate's result depends on. A scenario is also known by the first data that it makes."""
    settings = {
        _VERSION: __version__,
        "seed": seed,
        "level": float(design.level),
        "threshold": float(design.threshold),
        "simulate": digest(design.simulate),
    }
    for name, estimator in design.estimators.items():
        settings[f"estimator {name}"] = digest(estimator)
    for name, keywords in design.scenarios.items():
        first = simulate(design, seed, Task(name, 0))
        counts = getattr(first.data, "count", None)
        made = counts if isinstance(counts, np.ndarray) else None
        settings[f"scenario {name}"] = digest([keywords, first.truths, made])
    return settings


class Checkpoints:
    """Opens a folder for a study, and refuses one that holds a study with other settings.

    A study that another version of bayesmap began goes on, and `notes` says so.
    """

    def __init__(self, folder: PathLike, settings: dict[str, Any]) -> None:
        self.folder, self.notes = Path(folder), list[str]()
        path = self.folder / SETTINGS
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"A study needs a folder, and {self.folder} is a file.")
        if path.exists():
            stored = self._stored(path)
            if (began := stored.get(_VERSION)) != __version__:
                self.notes.append(
                    f"This study was begun with bayesmap {began}, and this is {__version__}. Its saved "
                    "replicates are used as they are. To run them all again, choose another folder."
                )
                settings = settings | {_VERSION: began}
            # Scenarios are independent of one another, so some may be added or left out.
            names = [
                n
                for n in stored | settings
                if not n.startswith("scenario ") or (n in stored and n in settings)
            ]
            if changed := [name for name in names if stored.get(name) != settings.get(name)]:
                raise InputError(
                    f"{self.folder} holds a study with other settings: {listing(changed)} changed. "
                    "Restore them to resume it, or choose another folder."
                )
            settings = stored | settings
        elif any(self.folder.glob("replicates/*.npz")):
            raise InputError(f"{self.folder} holds replicates but no {SETTINGS}. Choose another folder.")
        with atomic_path(path) as scratch:
            scratch.write_text(
                json.dumps({"format": FORMAT, "settings": settings}, indent=1), encoding="utf-8"
            )

    def _stored(self, path: Path) -> dict[str, Any]:
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            version, settings = record["format"], dict(record.get("settings", {}))
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} is not a study's settings, or is damaged. Choose another folder."
            ) from None
        if version != FORMAT:
            raise InputError(
                f"{path} has format {version}, and this bayesmap reads format {FORMAT}. "
                "Use the version that wrote it, or choose another folder."
            )
        return settings

    def _path(self, task: Task) -> Path:
        return self.folder / "replicates" / f"{zlib.crc32(task.scenario.encode()):08x}-{task.number:05d}.npz"

    def save(self, task: Task, outcome: Outcome) -> None:
        header = {
            "task": task,
            "scored": [each[:-1] for each in outcome.scored],
            "failures": outcome.failures,
        }
        with atomic_path(self._path(task)) as scratch:
            np.savez(scratch, *(each.values for each in outcome.scored), header=json.dumps(header))

    def load(self, task: Task) -> Outcome | None:
        """Return a saved replicate, or None if it has to be run: it is absent, or damaged."""
        try:
            with self._path(task).open("rb") as file, np.load(file) as saved:
                header = json.loads(str(saved["header"]))
                scored = [Scored._make([*each, saved[f"arr_{j}"]]) for j, each in enumerate(header["scored"])]
        except (FileNotFoundError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
            return None
        return Outcome(scored, header["failures"]) if header["task"] == list(task) else None
