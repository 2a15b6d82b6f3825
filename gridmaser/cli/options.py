"""What several commands share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from gridmaser.display import say
from gridmaser.errors import BadInput, suggestion
from gridmaser.files import local_path


def as_local(path: Path | None) -> Path | None:
    if path is None:
        return None
    return local_path(path)


@contextlib.contextmanager
def resumable() -> Iterator[None]:
    """End with a sentence if the work is interrupted."""
    try:
        yield
    except KeyboardInterrupt:
        say("Interrupted. What is solved is kept; run the same command to go on.")
        raise Exit(130) from None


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
CLUSTER_HELP = "slurm or pbs (your dask-jobqueue configuration), or a YAML file in its format"
Cluster = Annotated[
    str | None,
    Option(help=f"{CLUSTER_HELP}; allocation, for all nodes of the job that this is in; or a scheduler's address."),
]
ReuseSources = Annotated[
    list[str] | None, Option("--reuse", metavar="STORE", help="Copy matching solutions from this store. Repeatable.")
]
Selection = Annotated[
    list[str] | None, Option("--sel", metavar="AXIS=VALUES", help="Keep B=1, theta=15,30 or tau_f=3:30. Repeatable.")
]


def selected_axes(texts: list[str] | None) -> dict[str, Any]:
    """`--sel` as keywords for a function. A name that is no axis could pass for one of its other arguments."""
    from gridmaser.job.sections import CASE, CHAIN_KEYS
    from gridmaser.store.selection import in_axis_units, parse_selection

    selection = in_axis_units(parse_selection(texts or ()))
    known = (CASE, *CHAIN_KEYS, "theta", "tau_f", "varpi", "tau")
    for name in selection.keys() - known:
        raise BadInput(f"There is no axis {name} to select. {suggestion(name, known)}")
    return selection
