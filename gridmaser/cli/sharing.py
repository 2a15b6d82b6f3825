"""Commands that move data in and out: pack, export and import-prism."""

import shlex
from pathlib import Path
from typing import Annotated, cast

from typer import Argument, Option

import gridmaser
from gridmaser.cli.options import Output, Selection, StoreSource, selected_axes
from gridmaser.display import say
from gridmaser.errors import BadInput, counted
from gridmaser.files import local_path


def pack(
    store: StoreSource,
    output: Output,
    selection: Selection = None,
    exit_only: Annotated[bool, Option("--exit-only", help="Keep only the two faces, where the rays leave.")] = False,
    float32: Annotated[bool, Option("--float32", help="Halve the size, keeping seven digits.")] = False,
    zarr_format: Annotated[int, Option(min=2, max=3, help="2 serves readers with zarr-python 2.")] = 3,
    derived: Annotated[
        bool, Option("--derived", help="Add m_l, evpa, m_c, p_c, tb_omega, velocity, valid and valid_circular.")
    ] = False,
    about: Annotated[Path | None, Option(metavar="FILE", help="A TOML file whose [about] describes the pack.")] = None,
    settings: Annotated[
        list[str] | None, Option("--set", metavar="about.KEY=VALUE", help="Give one key of [about]. Repeatable.")
    ] = None,
) -> None:
    """Verify a store and write it as one zip file."""
    from gridmaser.job.about import read_about
    from gridmaser.job.document import overridden
    from gridmaser.store.format.arrays import ZarrFormat

    keys = overridden({"about": read_about(about or {})}, settings or ())
    if any(table for name, table in keys.items() if name != "about"):
        raise BadInput("pack can set only the keys of [about]; --sel chooses part of an axis.")
    say(
        gridmaser.pack(
            store,
            output,
            exit_only=exit_only,
            float32=float32,
            derived=derived,
            zarr_format=cast(ZarrFormat, zarr_format),
            about=keys["about"],
            **selected_axes(selection),
        )
    )


def export(
    store: StoreSource,
    output: Output,
    selection: Selection = None,
    file_format: Annotated[
        str | None,
        Option("--format", metavar="csv|ecsv|netcdf|prism", help="By default, from the name: .csv, .ecsv or .nc."),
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
    elif kind in ("csv", "ecsv", "nc", "netcdf"):
        from gridmaser.analysis import tables

        if kind in ("csv", "ecsv"):
            tables.write_csv(source.dataset(uses_dask=False), chosen, output, is_ecsv=kind == "ecsv")
        else:
            tables.write_netcdf(source.dataset(), chosen, output)
        say(f"Wrote {output}")
    else:
        raise BadInput(
            f"Cannot tell a format from {file_format or output}; use a .csv, .ecsv or .nc name, or --format prism."
        )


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
