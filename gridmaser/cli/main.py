"""The `gridmaser` command: its subcommands, and how errors and warnings reach the terminal."""

import io
import os
import sys
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from gridmaser.cli import fitting, results, sharing, starting, studies, sweeps
from gridmaser.display import as_a_command
from gridmaser.errors import GridmaserError, GridmaserWarning, warn
from gridmaser.version import VERSION


class _Command(TyperCommand):
    """A command that warns of an option that is given twice. The parser would keep the last value in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        *_, given = self.make_parser(ctx).parse_args(args=list(args))
        for option in dict.fromkeys(given):
            if given.count(option) > 1 and not option.multiple and not getattr(option, "is_flag", False):
                warn(f"{option.opts[0]} takes one value and is given several times, so only the last is used.")
        return super().parse_args(ctx, args)


app = typer.Typer(
    help="Parameter sweeps of polarized maser emission with Faraday rotation.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    *(starting.init, starting.lines, sweeps.plan, sweeps.run, sweeps.submit, sweeps.cancel),
    *(sweeps.status, results.verify, results.plot, fitting.fit, fitting.fit_spectrum),
    *(studies.merge, studies.compare, studies.refine, sharing.pack, sharing.export, sharing.import_prism),
):
    app.command(cls=_Command)(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gridmaser {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


def main() -> None:
    # No command gains from threads in BLAS, and on a shared node they cost much.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A scheduler named in the user's dask settings is not meant for reading a store.
    os.environ["DASK_SCHEDULER"] = "threads"
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Messages have Greek letters, which not every terminal's encoding does.
        sys.stdout.reconfigure(errors="replace")
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
        if issubclass(category, GridmaserWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            show_others(message, category, *place, **options)

    warnings.showwarning = show  # type: ignore[assignment]
    try:
        with as_a_command():
            app(prog_name="gridmaser")
    except GridmaserError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except OSError as error:
        print(f"Error: {error.filename or 'a file'}: {error.strerror or error}.", file=sys.stderr)
        sys.exit(2)
    except ValueError as error:
        # dask raises this on import, wherever that first happens.
        if "dask config file" not in str(error):
            raise
        print(f"Error: {' '.join(str(error).split())}", file=sys.stderr)
        sys.exit(2)
