"""Throw-away TLS credentials, without which any user of the machine could run code in a worker.

A key is removed when its sweep ends, or else by the next `cancel`, `run` or `submit`.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Security

# A node whose clock is behind would refuse a certificate that starts now.
_CLOCK_SKEW = timedelta(hours=2)
_LIFETIME = timedelta(days=365)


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

    def security(self) -> "Security":
        from distributed import Security

        files = {"cert": self.certificate, "key": self.key}
        roles = {
            f"tls_{role}_{kind}": path for role in ("scheduler", "worker", "client") for kind, path in files.items()
        }
        return Security(require_encryption=True, tls_ca_file=self.certificate, **roles)

    def worker_arguments(self) -> list[str]:
        return ["--tls-ca-file", self.certificate, "--tls-cert", self.certificate, "--tls-key", self.key]


def new_credentials(folder: Path) -> Credentials:
    """Make the folder if need be, and put a fresh key into it."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import rsa

    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    now = datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "gridmaser")])
    certificate = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - _CLOCK_SKEW, now + _LIFETIME
    ).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    files = Credentials(folder)
    for path, content in ((files.certificate, certificate.public_bytes(pem)), (files.key, secret)):
        Path(path).touch(mode=0o600)
        Path(path).write_bytes(content)
    return files
