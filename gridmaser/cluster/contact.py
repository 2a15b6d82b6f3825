"""The file through which a worker job finds the driver, whichever one that is by the time it starts."""

import contextlib
import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from gridmaser.files import written_whole


@dataclass(frozen=True)
class Contact:
    """A driver's `address` and a token for its `term`, or, between two drivers, the `successor`'s job id if known."""

    address: str = ""
    term: str = ""
    system: str = ""
    successor: str = ""

    def publish(self, folder: Path) -> None:
        with written_whole(folder / "contact.json") as scratch:
            scratch.write_text(json.dumps(asdict(self)))


def read_contact(folder: Path) -> Contact | None:
    """None once the run has ended."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        # Listing the folder makes NFS look again.
        os.listdir(folder)
        return Contact(**json.loads((folder / "contact.json").read_text()))
    return None
