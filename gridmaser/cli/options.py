"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridmaser.files import local_path


def as_local(path: Path | None) -> Path | None:
    if path is None:
        return None
    return local_path(path)


JobSource = Annotated[str, Argument(metavar="JOB", help="A TOML job, a PRISM .par file, or a store (for its own job).")]
StoreSource = Annotated[str, Argument(metavar="STORE", help="A store: a folder, a zip file or an fsspec URL.")]
OutputStore = Annotated[
    Path | None, Option("--output", "-o", help="The store; by default the job's name with .zarr.", callback=as_local)
]
Output = Annotated[Path, Option("--output", "-o", help="Where to write.", callback=as_local)]
Settings = Annotated[list[str] | None, Option("--set", metavar="SECTION.KEY=VALUE", help="Override a key of the job.")]
WorkerCount = Annotated[
    int | None, Option("--workers", min=1, help="Worker processes; by default one a core, or one batch job.")
]
ReuseSources = Annotated[
    list[str] | None, Option("--reuse", metavar="STORE", help="Copy matching solutions from this store. Repeatable.")
]
Selection = Annotated[
    list[str] | None, Option("--sel", metavar="AXIS=VALUES", help="Keep B=1, theta=15,30 or tau_f=3:30. Repeatable.")
]
