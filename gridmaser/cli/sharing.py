"""Commands that move data in and out: pack, export and import-prism."""

import json
import shlex
from pathlib import Path
from typing import Annotated, cast

from typer import Argument, Option

from gridmaser.cli.display import say, size
from gridmaser.cli.options import Output, Selection, StoreSource
from gridmaser.errors import BadInput, counted
from gridmaser.files import local_path


def pack(
    store: StoreSource,
    output: Output,
    selection: Selection = None,
    exit_only: Annotated[bool, Option("--exit-only", help="Keep only the two faces, where the rays leave.")] = False,
    float32: Annotated[bool, Option("--float32", help="Halve the size, keeping seven digits.")] = False,
    zarr_format: Annotated[int, Option(min=2, max=3, help="2 serves readers with zarr-python 2.")] = 3,
) -> None:
    """Verify a store and write it as one zip file."""
    from gridmaser.store import packing
    from gridmaser.store.format.arrays import ZarrFormat
    from gridmaser.store.selection import parse_selection
    from gridmaser.store.store import Store

    if output.suffix.lower() != ".zip":
        raise BadInput(f"The archive's name should end in .zip, unlike {output}.")
    chosen = parse_selection(selection or ())
    points = packing.pack(Store(store), output, chosen, exit_only, float32, cast(ZarrFormat, zarr_format))
    say(f"Wrote {output}: {counted(points, 'solution')}, {size(output.stat().st_size)}. To open it without gridmaser:")
    # ZipStore locks its file. fsspec's "zip::" does not, which early releases of Python 3.12 need.
    name = json.dumps(str(output), ensure_ascii=False)
    say(f'  import xarray, zarr; ds = xarray.open_zarr(zarr.storage.ZipStore({name}, mode="r"))')


def export(
    store: StoreSource,
    output: Output,
    selection: Selection = None,
    file_format: Annotated[
        str | None, Option("--format", metavar="csv|netcdf|prism", help="By default, from the name: .csv or .nc.")
    ] = None,
) -> None:
    """Write a table of exit observables, a netCDF selection, or PRISM's FITS files."""
    from gridmaser.store.selection import parse_selection
    from gridmaser.store.store import Store

    kind = (file_format or output.suffix.lstrip(".")).lower()
    source = Store(store)
    chosen = parse_selection(selection or ())
    if kind == "prism":
        from gridmaser.prism.export import export_prism

        say(f"Wrote {counted(export_prism(source, output, chosen), 'FITS file')} under {output}")
    elif kind in ("csv", "nc", "netcdf"):
        from gridmaser.analysis import tables

        if kind == "csv":
            tables.write_csv(source.dataset(), chosen, output)
        else:
            tables.write_netcdf(source.dataset(), chosen, output)
        say(f"Wrote {output}")
    else:
        raise BadInput(f"Cannot tell a format from {file_format or output}; use a .csv or .nc name, or --format prism.")


def import_prism(
    paths: Annotated[list[Path], Argument(metavar="PATH...", help="PRISM's FITS files, or folders of them.")],
    output: Output,
) -> None:
    """Gather PRISM's FITS output into a store."""
    from gridmaser.prism.importing import import_files

    imported, pending = import_files([local_path(path) for path in paths], output)
    say(f"Imported {counted(imported, 'solution')} into {output}.")
    if pending:
        say(f"{counted(pending, 'point')} had no file; gridmaser run {shlex.quote(str(output))} solves them.")
