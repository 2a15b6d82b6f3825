"""Throw-away TLS credentials, without which any user of the machine could run code in a worker."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Credentials:
    """One self-signed certificate and its key, in a folder that only this user can enter."""

    folder: Path

    @property
    def certificate(self) -> str:
        return str(self.folder / "certificate.pem")

    @property
    def key(self) -> str:
        return str(self.folder / "key.pem")

    def security(self) -> Any:
        from distributed import Security

        files = {"cert": self.certificate, "key": self.key}
        roles = {
            f"tls_{role}_{kind}": path for role in ("scheduler", "worker", "client") for kind, path in files.items()
        }
        return Security(require_encryption=True, tls_ca_file=self.certificate, **roles)

    def worker_arguments(self) -> list[str]:
        return ["--tls-ca-file", self.certificate, "--tls-cert", self.certificate, "--tls-key", self.key]


@contextlib.contextmanager
def credentials(parent: Path) -> Iterator[Credentials]:
    from distributed import Security

    made = Security.temporary()
    with tempfile.TemporaryDirectory(prefix=".tls-", dir=parent, ignore_cleanup_errors=True) as folder:
        files = Credentials(Path(folder))
        for path, text in ((files.certificate, made.tls_worker_cert), (files.key, made.tls_worker_key)):
            Path(path).touch(mode=0o600)
            Path(path).write_text(text)
        yield files
