"""Commands that compare a store with observations: fit and fit-spectrum."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridmaser.cli.display import say
from gridmaser.cli.options import Output, Selection, StoreSource, as_local
from gridmaser.errors import BadInput, counted
from gridmaser.files import local_path

Columns = Annotated[
    list[str] | None,
    Option(
        "--column", metavar="QUANTITY=HEADING", help="The table's own heading for a quantity, or its number from 1."
    ),
]
Free = Annotated[list[str] | None, Option("--free", metavar="AXIS", help="Fit this axis too, however coarse it is.")]
Encoding = Annotated[str | None, Option(help="The table's code page, if it is not Unicode.")]


def _spare(table: Path, *outputs: Path | None) -> None:
    for output in filter(None, outputs):
        if output.resolve() == table.resolve():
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
    encoding: Encoding = None,
) -> None:
    """Find every angle, depth and field that matches observed polarization."""
    from gridmaser.analysis.fitting.families import families
    from gridmaser.analysis.fitting.reporting import summary_lines, write_results
    from gridmaser.analysis.fitting.results import fit_features, lattices_for
    from gridmaser.analysis.observed.features import feature_named, read_observations
    from gridmaser.analysis.observed.headings import parse_columns, parse_pairs
    from gridmaser.api import open_sweep
    from gridmaser.job.recorded import warn_of_same_bins
    from gridmaser.store.selection import parse_selection

    _spare(observations, output)
    given_errors = parse_pairs(errors or (), "--error", "QUANTITY=VALUE, such as m_l=0.5%")
    features = read_observations(observations, encoding, parse_columns(columns or ()), given_errors)
    drawn = [
        (feature_named(features, name), Path(file)) for name, _, file in (text.rpartition("=") for text in plots or ())
    ]
    sweep = open_sweep(store)
    warn_of_same_bins(sweep.attrs, store)
    models = lattices_for(families(sweep, parse_selection(selection or ()), free or ()), features)
    table = fit_features(models, features)
    write_results(table, output)
    found = table[table["solution"] > 0]
    say(
        f"Wrote {output}: {counted(len(found), 'solution')} for {(found['solution'] == 1).sum():,} "
        f"of {counted(len(features), 'feature')}."
    )
    if carried := dict.fromkeys(name for feature in features for name in feature.carried):
        say(f"Carried along, and not fitted: {', '.join(carried)}.")
    say("\n".join(summary_lines([lattice.family for lattice in models], table)))
    for feature, file in drawn:
        from gridmaser.analysis.plots.likelihood import draw_likelihood
        from gridmaser.analysis.plots.saving import save

        save(draw_likelihood(models, feature), file)
        say(f"Wrote {file}")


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
    noise: Annotated[str | None, Option(help="Each channel's 1σ, in the unit of I: 0.1, or I=0.1,V=0.02.")] = None,
    leak: Annotated[bool, Option("--leak", help="Also fit a share of I that leaks into V.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw data, model and residuals.", callback=as_local)
    ] = None,
    selection: Selection = None,
    columns: Columns = None,
    pixel: Annotated[str | None, Option(metavar="X,Y", help="The pixel of a cube, counted from 0.")] = None,
    free: Free = None,
    encoding: Encoding = None,
) -> None:
    """Find every angle, depth and field that matches one feature's Stokes spectra."""
    from gridmaser.analysis.fitting.families import families
    from gridmaser.analysis.fitting.reporting import summary_lines, write_results
    from gridmaser.analysis.fitting.spectrum_fit import find_solutions, spectrum_table
    from gridmaser.analysis.observed.headings import parse_columns
    from gridmaser.analysis.observed.spectrum import read_spectrum
    from gridmaser.api import open_sweep
    from gridmaser.job.recorded import warn_of_same_bins
    from gridmaser.store.selection import parse_selection

    for spectrum in spectra:
        _spare(local_path(spectrum), output, plot)
        # It may be written V=FILE.
        _spare(local_path(spectrum.partition("=")[2]), output, plot)
    observed = read_spectrum(spectra, noise, encoding, parse_columns(columns or ()), pixel)
    sweep = open_sweep(store)
    warn_of_same_bins(sweep.attrs, store)
    models = families(sweep, parse_selection(selection or ()), free or ())
    solutions = find_solutions(models, observed, leak)
    table = spectrum_table(models, solutions, Path(observed.source).stem)
    write_results(table, output)
    say(f"Wrote {output}: {counted(int((table['solution'] > 0).sum()), 'solution')}.")
    for row in table.itertuples():
        fitted = f"θ = {row.theta:.1f}°, B = {row.B:.3g} G ({row.B_low:.3g} to {row.B_high:.3g})"
        say(f"  {row.solution}: {fitted}, χ² = {row.chi2:.1f} for {row.dof}" if row.solution else f"  {row.notes}")
    say("\n".join(summary_lines(models, table[table["solution"] > 0])))
    if plot:
        from gridmaser.analysis.plots.saving import save
        from gridmaser.analysis.plots.spectrum import draw_spectrum

        save(draw_spectrum(solutions), plot)
        say(f"Wrote {plot}")
