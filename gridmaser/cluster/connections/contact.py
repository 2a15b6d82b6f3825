"""The files through which a job finds the driver, whichever one that is by the time it starts."""

import json
import os
import re
import socket
from dataclasses import dataclass
from pathlib import Path

from gridmaser.files import read_small, written_whole

_CONNECT_SECONDS = 3.0


@dataclass(frozen=True)
class Contact:
    """The scheduler's `address` in one driver's `term`. It is empty once that driver is leaving."""

    term: int = 0
    address: str = ""

    def publish(self, folder: Path) -> None:
        """Each term has a file of its own, so a driver that was replaced cannot hide the next one."""
        if folder.is_dir():
            with written_whole(folder / f"contact-{self.term}.json") as scratch:
                scratch.write_text(json.dumps({"address": self.address}))

    def connection_error(self) -> OSError | None:
        """None if something listens at the address, as even a frozen driver does."""
        host, _, port = self.address.rpartition("//")[2].rpartition(":")
        try:
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
        except OSError as error:
            return error
        return None


def read_contact(folder: Path) -> Contact | None:
    """The latest driver's, or an empty one before the first. None once the sweep has ended and its folder is gone."""
    try:
        names = os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return None
    # Version 0.1 gave the file no number. Its driver can then tell that the installation has changed.
    matches = [re.fullmatch(r"contact-?(\d*)\.json", name) for name in names]
    files = {int(match[1] or 0): match[0] for match in matches if match}
    if not files:
        return Contact()
    term = max(files)
    return Contact(term, json.loads(read_small(folder / files[term]))["address"])
