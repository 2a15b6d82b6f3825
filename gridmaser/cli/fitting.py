"""Commands that compare a store with observations: fit and fit-spectrum."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridmaser.cli.options import Output, Selection, StoreSource, as_local
from gridmaser.display import activity_display, say
from gridmaser.errors import BadInput, counted
from gridmaser.files import local_path

Columns = Annotated[
    list[str] | None,
    Option(
        "--column", metavar="QUANTITY=HEADING", help="The table's own heading for a quantity, or its number from 1."
    ),
]
Free = Annotated[
    list[str] | None,
    Option("--free", metavar="KEY", help="Fit this key too, however coarsely it was swept, if at all."),
]
Confirm = Annotated[bool, Option("--confirm/--no-confirm", help="Refine each solution with the solver.")]
Cores = Annotated[int | None, Option("--workers", min=1, help="Cores to use; by default all.")]
Encoding = Annotated[str | None, Option(help="The table's code page, if it is not Unicode.")]


def _check_outputs(tables: list[Path], outputs: list[Path]) -> None:
    """Before the fit, which may take minutes."""
    for output in outputs:
        if output.resolve() in [table.resolve() for table in tables]:
            raise BadInput(f"{output} is the table of observations; name another file for the result.")


def fit(
    store: StoreSource,
    observations: Annotated[Path, Argument(help="A table of features, a row each.", callback=as_local)],
    output: Output,
    selection: Selection = None,
    plots: Annotated[
        list[str] | None, Option("--plot", metavar="NAME=FILE", help="Draw a feature's likelihood over (θ, τ_f).")
    ] = None,
    columns: Columns = None,
    errors: Annotated[
        list[str] | None,
        Option("--error", metavar="QUANTITY=VALUE", help="The 1σ of rows that have none: m_l=0.5%. Repeatable."),
    ] = None,
    free: Free = None,
    leak: Annotated[
        bool, Option("--leak", help="p_c was measured after the best multiple of I had been removed from V.")
    ] = False,
    confirm: Confirm = True,
    workers: Cores = None,
    encoding: Encoding = None,
) -> None:
    """Find every angle, depth and field that matches observed polarization."""
    from gridmaser.analysis.observed.features import feature_named, read_observations
    from gridmaser.analysis.observed.headings import parse_columns, parse_pairs
    from gridmaser.api import open_sweep
    from gridmaser.fitting.fits import FeaturesFit, FitRequest
    from gridmaser.fitting.reporting import assumed_lines, note_counts, write_results
    from gridmaser.store.selection import parse_selection

    given_errors = parse_pairs(errors or (), "--error", "QUANTITY=VALUE, such as m_l=0.5%")
    features = read_observations(observations, encoding, parse_columns(columns or ()), given_errors)
    drawn = []
    for text in plots or ():
        name, _, file = text.rpartition("=")
        drawn.append((feature_named(features, name), local_path(file)))
    _check_outputs([observations], [output, *(file for _, file in drawn)])
    with activity_display() as tell:
        chosen = parse_selection(selection or ())
        result = FeaturesFit(
            FitRequest(open_sweep(store), store, chosen, free or (), leak, confirm, workers, tell), features
        )
    write_results(result.table, output)
    found = result.table[result.table["solution"] > 0]
    say(
        f"Wrote {output}: {counted(len(found), 'solution')} for {(found['solution'] == 1).sum():,} "
        f"of {counted(len(features), 'feature')}."
    )
    carried = dict.fromkeys(name for feature in features for name in feature.carried)
    if carried:
        say(f"Carried along, and not fitted: {', '.join(carried)}.")
    say("\n".join([*assumed_lines(result.families), *note_counts(result.table)]))
    for feature, path in drawn:
        from gridmaser.analysis.plots.saving import save

        save(result.figure(feature), path)
        say(f"Wrote {path}")


def fit_spectrum(
    store: StoreSource,
    spectra: Annotated[
        list[str],
        Argument(
            metavar="SPECTRUM",
            help="A FITS spectrum or cube, or a table of velocity or frequency with I, Q, U, V or RCP, LCP. "
            "Or a file for each parameter, as V=FILE if it does not say which.",
        ),
    ],
    output: Output,
    noise: Annotated[
        str | None, Option(help="Each channel's 1σ in the unit of I: 0.1, or I=0.1,V=0.02. By default it is measured.")
    ] = None,
    leak: Annotated[bool, Option("--leak", help="Also fit a share of I that leaks into V.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw data, model and residuals.", callback=as_local)
    ] = None,
    selection: Selection = None,
    columns: Columns = None,
    pixel: Annotated[str | None, Option(metavar="X,Y", help="The pixel of a cube, counted from 0.")] = None,
    velocity_range: Annotated[
        str | None, Option("--range", metavar="LOW:HIGH", help="Fit only these radio velocities, in km/s.")
    ] = None,
    baseline: Annotated[
        int | None, Option(metavar="DEGREE", help="Also fit a polynomial beneath each Stokes parameter.")
    ] = None,
    smoothing: Annotated[str | None, Option(metavar="hanning", help="How the channels were smoothed.")] = None,
    free: Annotated[
        list[str] | None,
        Option("--free", metavar="KEY", help="Fit this key too, swept or not; or a Zeeman pair's heights."),
    ] = None,
    confirm: Confirm = True,
    workers: Cores = None,
    encoding: Encoding = None,
) -> None:
    """Find every angle, depth and field that matches one feature's Stokes spectra."""
    from gridmaser.analysis.observed.headings import parse_columns
    from gridmaser.analysis.observed.spectrum import read_spectrum
    from gridmaser.api import open_sweep
    from gridmaser.fitting.fits import FitRequest, SpectrumFit
    from gridmaser.fitting.reporting import assumed_lines, solution_lines, write_results
    from gridmaser.store.selection import parse_selection

    # Each may be written V=FILE.
    sources = [local_path(name) for spectrum in spectra for name in (spectrum, spectrum.partition("=")[2])]
    outputs = [output]
    if plot is not None:
        outputs.append(plot)
    _check_outputs(sources, outputs)
    observed = read_spectrum(spectra, noise, encoding, parse_columns(columns or ()), pixel)
    with activity_display() as tell:
        chosen = parse_selection(selection or ())
        request = FitRequest(open_sweep(store), store, chosen, free or (), leak, confirm, workers, tell)
        result = SpectrumFit(request, observed, velocity_range, baseline, smoothing)
    write_results(result.table, output)
    say(f"Wrote {output}: {counted(int((result.table['solution'] > 0).sum()), 'solution')}.")
    say("\n".join([*solution_lines(result.table), *assumed_lines(result.families)]))
    if plot:
        from gridmaser.analysis.plots.saving import save

        save(result.figure(), plot)
        say(f"Wrote {plot}")
