"""The public functions that draw a sweep, and that fit observations with it."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from gridmaser.api.sources import dataset_of, name_of
from gridmaser.display import activity_display
from gridmaser.files import PathLike, local_path

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from astropy.table import Table
    from astropy.units import Quantity
    from matplotlib.figure import Figure

    from gridmaser.analysis.observed.spectrum import Sources
    from gridmaser.fitting.spectra.observation import VelocityRange
    from gridmaser.store.selection import Wanted


def plot(
    sweep: "PathLike | xr.Dataset", kind: str, *, against: "PathLike | xr.Dataset | None" = None, **selection: "Wanted"
) -> "Figure":
    """Draw one kind of figure, as `gridmaser plot` does.

    Parameters
    ----------
    sweep : xarray.Dataset, str or path
        A dataset of solutions, or a store.
    kind : str
        Such as ``"spectra"`` or ``"polarization"``; docs/queries.md lists them. ``paper`` is for the command alone.
    against : xarray.Dataset, str or path, optional
        A second sweep, which is overlaid in dashes.
    **selection
        A value, a list or a slice of an axis, in its own unit or as a Quantity: ``theta=[30, 60]``.

    Returns
    -------
    matplotlib.figure.Figure

    Notes
    -----
    Where nothing is selected, a figure takes the first chain (or up to four), the exit, the peak of i, θ near 30° and
    the deepest τ_f. ``cos-theta`` is at 0.7 of the narrowest Doppler width instead. With a velocity change, ``watson``
    and ``rates`` are refused. Unsolved points are hatched in maps.

    Examples
    --------
    >>> figure = gridmaser.plot("example.zarr", "polarization", tau_f=5)
    >>> figure.axes[-1].get_xlabel()
    'θ [deg]'
    """
    from gridmaser.analysis.plots.kinds import draw

    data = dataset_of(sweep)
    if against is None:
        return draw(data, kind, selection)
    return draw(data, kind, selection, dataset_of(against))


def fit(
    sweep: "PathLike | xr.Dataset",
    observations: "PathLike | pd.DataFrame | Table",
    *,
    encoding: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    errors: "Mapping[str, float | str | Quantity] | None" = None,
    free: Collection[str] = (),
    leak: bool = False,
    confirm: bool = True,
    workers: int | None = None,
    **selection: "Wanted",
) -> "pd.DataFrame":
    """Find every (θ, τ_f, B, …) that matches each observed feature, as `gridmaser fit` does.

    Parameters
    ----------
    sweep : xarray.Dataset, str or path
        A store, or a dataset of solutions.
    observations : str, path, pandas.DataFrame or astropy.table.Table
        A table with a row for each feature.
    encoding : str, optional
        The table's code page, if it is not Unicode.
    columns : mapping, optional
        The table's own heading for a quantity, or its column's number from 1: ``{"m_l": "Pl"}``.
    errors : mapping, optional
        The 1σ of rows that have none: ``{"m_l": "0.5%"}``.
    free : collection of str
        Keys to fit too, however coarsely they were swept, if at all. One that was not swept needs a slice in
        `selection`, unless it has a usual range about the sweep's value: a factor of 1000 for `seed_intensity`, 100
        for `counter_seed_ratio`, 10 for `loss_rate` and `preferred_pump`, and 2 for `doppler_width_kms`; two Doppler
        widths for `velocity_change_kms`, and 90° for `field_angle_change`.
    leak : bool
        Whether p_c was measured after the best multiple of I had been removed from V.
    confirm : bool
        Whether the solver refines each solution. Without it, the results are only interpolated.
    workers : int, optional
        How many cores to use; by default, all.
    **selection
        A value or a slice that fixes or bounds an axis, in its own unit or as a Quantity: ``B=slice(1, 5)``. θ runs
        from 0° to 180°, whatever the sweep holds.

    Returns
    -------
    pandas.DataFrame
        A row for each solution of each feature, with angles in degrees and fields in G. `observed_…` repeats the
        measurements as they were read; unequal errors are in `…_err_above` and `…_err_below`, and `…_err` is their
        mean. The table's other columns follow, with `table_` before a name that is taken. In the command's CSV file,
        text that starts like a formula gets a leading ``'``.

    Notes
    -----
    docs/tables.md lists the quantities. These are the finer rules of reading them.

    Headings are in any letter case, and `columns` may spell out a Greek letter: ``{"evpa": "chi"}``. A feature without
    a name has its row's number. Between spaces, a name with spaces needs quotes. A unit is the table's own, or stands
    in the heading, in a row below it, or in the cell.

    An error's column may also be called `error`, to the right of its value. Two-sided ones may end in `_hi` and `_lo`,
    or begin with CDS's `E_` and `e_`. A quantity that is left with no errors is carried along, with a warning.

    A limit may be flagged in a column such as `l_m_l`. It is blurred by its error, or by 2% if it has none.

    Powers of ten may also read ``10^{8.1 \\pm 0.2}``, or in a heading ``tb_omega/10^8`` or ``p_c × 10^3``. That last is
    read so that a fraction is small and a brightness large, and is refused for other quantities. So are ``1.2(8)`` and
    ``3.5 ± 2e-2``, which have two readings. Logarithms may also read ``log(tb_omega/K sr)``, ``ln tb_omega``, or CDS's
    ``[K.sr]``.

    A masked cell is no data. With a warning, so are an impossible −99, and a zero whose error is zero or missing.

    A row called Total, Mean or the like is left out, with a warning. A heading within a table, such as "Epoch 2", is
    carried along in the column `section`. For FITS and VOTable, the column `table` says which one a row came from.

    In a `splitting`, each velocity is the centroid of that hand above half its peak. An `I` in Jy or K, or one without
    errors, is a flux and is not fitted as `i`. The `fwhm` of an exported table is in s⁻¹, and is never fitted.

    Fluxes are `I`, with `Q` and `U`, or `V`, or all three. V is as often a velocity, so without Q and U it needs a flux
    unit, or ``columns={"V": "V"}``. Their errors are in their cells, in `Q_err` and so on, in `rms`, or given as
    ``errors={"rms": 0.02}``. With P² = Q² + U², and equal noise σ::

        m_l        √(P² − σ²) / I, or 0 if P < σ      ± σ √(1 + m_l²) / I
        evpa       ½ atan2(U, Q), only if P ≥ 3σ      ± σ / (2 m_l I) radians
        m_c_ipeak  V / I                              ± σ √(1 + m_c²) / I

    Examples
    --------
    >>> sweep = gridmaser.solve(theta=range(0, 91, 10), tau_f=[8, 10, 13, 16], tau_points=2, tolerance=1e-4)
    >>> source = gridmaser.solve(theta=72, tau_f=12, tau_points=2).maser.exit().sel(varpi=0)
    >>> features = pandas.DataFrame({"m_l": [float(source.maser.m_l)], "i": [float(source.stokes_i)]})
    >>> found = gridmaser.fit(sweep, features, errors={"m_l": 0.001, "i": 0.01}, theta=slice(55, 90))
    >>> found[["theta", "tau_f"]].round().values
    array([[72., 12.]])
    """
    from gridmaser.analysis.observed.features import read_observations
    from gridmaser.fitting.features.table import with_numbers
    from gridmaser.fitting.fits import FeaturesFit, FitRequest

    features = read_observations(observations, encoding, columns, errors)
    with activity_display() as tell:
        request = FitRequest(dataset_of(sweep), name_of(sweep), selection, free, leak, confirm, workers, tell)
        return with_numbers(FeaturesFit(request, features).table, features)


def fit_spectrum(
    sweep: "PathLike | xr.Dataset",
    spectrum: "Sources",
    *,
    noise: float | Mapping[str, float] | None = None,
    leak: bool = False,
    plot: PathLike | None = None,
    encoding: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    pixel: tuple[int, int] | None = None,
    range: "VelocityRange" = None,
    baseline: int | None = None,
    smoothing: str | None = None,
    free: Collection[str] = (),
    confirm: bool = True,
    workers: int | None = None,
    **selection: "Wanted",
) -> "pd.DataFrame":
    """Find every solution that matches one feature's Stokes spectra, as `gridmaser fit-spectrum` does.

    Parameters
    ----------
    sweep : xarray.Dataset, str or path
        A store, or a dataset of solutions.
    spectrum : str, path, table, list or mapping
        A table or a FITS image, or several: a list, or a mapping such as ``{"I": "i.txt", "V": "v.txt"}``.
    noise : float or mapping, optional
        Each channel's 1σ in the unit of I or as a Quantity, for all parameters or by their names. By default it is the
        file's own, or else measured in the empty channels.
    leak : bool
        Whether to fit a share of I in V.
    plot : str or path, optional
        A file for the data, the models and the residuals.
    pixel : (int, int), optional
        (x, y) in a cube, counted from 0.
    range : (float, float), optional
        (low, high): the radio velocities to fit, in km/s.
    baseline : int, optional
        The degree of a polynomial to fit beneath each Stokes parameter.
    smoothing : str, optional
        ``"hanning"``, if the channels were smoothed so.
    free : collection of str
        As for `fit`; and ``"heights"`` frees the ratio of a Zeeman pair's two heights.
    encoding, columns, confirm, workers, **selection
        As for `fit`.

    Returns
    -------
    pandas.DataFrame
        A row for each solution, with angles in degrees, fields in G and velocities in km/s. `height_ratio`, if it is
        freed, is the component of the higher velocity over the other, from 0.01 to 100.

    Notes
    -----
    docs/tables.md lists the kinds of file. These are the finer rules of reading them.

    In a table, fluxes are converted to the unit of I, and channels of exact zeros at the band's ends are missing ones.
    A heading or a comment may call the velocities optical or relativistic. Without a unit, channels more than 10 apart
    are in m/s, with a warning. Without a header, two columns are velocity and I, and five are velocity, I, Q, U and V,
    with a warning. Comments may give the units (``xLabel: Radio velocity (km/s)``, ``yLabel: Value (Jy/beam)``), the
    parameter (``Stokes V``) and the rest frequency.

    Of a FITS image, only one pixel's spectrum is read; a gzipped file is first unpacked into the temporary folder. X
    runs along right ascension or longitude, and an image of one pixel needs no `pixel`. The spectral axis is frequency,
    wavelength, redshift or any kind of velocity. ``VELO-LSR`` without ``VELREF`` is taken as radio, with a warning.
    Without a Stokes axis, the image is I.

    Where a file has its own I beside the two hands, V follows that I's convention, sum or mean. The hands' errors add
    in quadrature, also those of ``noise={"RCP": 0.2, "LCP": 0.2}``; a single `noise` is that of I and V. Hands of
    unequal noise correlate I and V, which the fit ignores; it warns above a ratio of 1.5.

    Among several files, each one's parameter comes from its headings, its Stokes axis, its comments, or the end of its
    name (``star_V.txt``). ``columns={"flux": 2}`` names the same column in each.

    Examples
    --------
    >>> sweep = gridmaser.solve(theta=30, tau_f=[8, 10, 13, 16], tau_points=2, tolerance=1e-4)
    >>> source = gridmaser.solve(theta=30, tau_f=12, tau_points=2).maser.exit().thin(varpi=25)
    >>> spectrum = pandas.DataFrame({"velocity": source.maser.velocity + 7.5, "I": source.stokes_i})
    >>> found = gridmaser.fit_spectrum(sweep, spectrum, noise=0.02)
    >>> found[["tau_f", "velocity"]].round(1).values
    array([[12. ,  7.5]])
    """
    from gridmaser.analysis.observed.spectrum import read_spectrum
    from gridmaser.fitting.fits import FitRequest, SpectrumFit

    observed = read_spectrum(spectrum, noise, encoding, columns, pixel)
    with activity_display() as tell:
        request = FitRequest(dataset_of(sweep), name_of(sweep), selection, free, leak, confirm, workers, tell)
        result = SpectrumFit(request, observed, range, baseline, smoothing)
    if plot is not None:
        from gridmaser.analysis.plots.saving import save

        save(result.figure(), local_path(plot))
    return result.table
