"""The accessor knows which job each point had, or says that it does not."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import DATA, cli

import gridmaser
from gridmaser import BadInput, GridmaserWarning, solve
from gridmaser.store.format.schema import STOKES

pytestmark = pytest.mark.filterwarnings("error::gridmaser.GridmaserWarning", "ignore:Consolidated metadata")
KEYS = {"theta": [30, 60], "tau_f": 6, "B": 50, "varpi_step": 74048, "varpi_bins": 51, "tau_points": 2}
JOIN = {"data_vars": "all", "coords": "different", "compat": "equals", "join": "outer"}


@pytest.fixture(scope="module")
def face():
    return solve(**KEYS).maser.exit()


@pytest.mark.parametrize(
    "operation",
    [
        lambda data: 2 * data,
        lambda data: data / data.stokes_i.max("varpi"),
        lambda data: data * np.sin(np.radians(data.theta)),
        lambda data: data.sum("theta"),
        lambda data: data.mean("theta"),
        lambda data: data.diff("theta") * -1,
        lambda data: data.interp(theta=41),
        lambda data: data.where(data.theta > 40),
        lambda data: data.astype("float32"),
        lambda data: data[list(STOKES)] / 3,
    ],
)
def test_arithmetic_is_no_join(operation, face):
    result = operation(face).assign_attrs(face.attrs)
    wanted = (result.stokes_v.max("varpi") - result.stokes_v.min("varpi")) / result.stokes_i.max("varpi")
    np.testing.assert_allclose(result.maser.p_c, wanted, rtol=1e-6)
    xr.testing.assert_equal(result.maser.velocity.variable, face.maser.velocity.variable)


def test_arithmetic_that_hides_the_job_works_with_a_warning(face):
    with pytest.warns(GridmaserWarning, match="taken on trust"):
        assert np.isfinite(np.sqrt(abs(face)).assign_attrs(face.attrs).maser.p_c).all()


@pytest.mark.parametrize(
    "label", [{"name": "W3(OH)"}, {"name": "oh-1665"}, {"frequency": 43.122}, {"loss_rate": ("theta", [1, 2])}]
)
def test_a_coordinate_of_the_users_own_changes_nothing(label, face, tmp_path):
    labelled = face.assign_coords(label)
    for name in ("velocity", "tb_omega", "depth", "R0", "valid"):
        np.testing.assert_array_equal(getattr(labelled.maser, name), getattr(face.maser, name))
    for name, data in (("plain", face), ("labelled", labelled)):
        data.to_zarr(tmp_path / f"{name}.zarr")
        cli("export", tmp_path / f"{name}.zarr", "-o", tmp_path / f"{name}.csv")
    assert (tmp_path / "plain.csv").read_text() == (tmp_path / "labelled.csv").read_text()


def test_a_frequency_axis_in_place_of_varpi(face):
    swapped = face.assign_coords(frequency=43.122 + face.maser.frequency_offset / 1e9).swap_dims(varpi="frequency")
    for data in (swapped, swapped[list(STOKES)]):
        np.testing.assert_array_equal(data.maser.tb_omega, face.maser.tb_omega)


@pytest.mark.parametrize(
    ("key", "values", "keys"),
    [
        ("name", ["sio-2-1", "oh-1665"], {"theta": 40, "tau_f": 6, "B": 1e-3, "tau_points": 2, "tolerance": 1e-3}),
        ("B", [1e-4, 3e-3], {"theta": 40, "tau_f": 6, "name": "oh-1665", "tau_points": 2, "tolerance": 1e-3}),
        ("doppler_width_kms", [0.5, 1], {"theta": 40, "tau_f": 6, "name": "sio-1-0", "tau_points": 2}),
        ("counter_doppler", ["same", "opposite"], KEYS | {"rays": 2}),
        ("seed_intensity", [1e-8, 1e-4], KEYS),
    ],
)
def test_a_join_along_the_key_that_differs(key, values, keys):
    parts = [solve(**keys | {key: value}).maser.exit() for value in values]
    joined = xr.concat([part.drop_vars(key, errors="ignore") for part in parts], pd.Index(values, name=key), **JOIN)
    for data in (joined, (3 * joined).assign_attrs(joined.attrs), joined.assign_coords(upper=4)):
        for number, part in enumerate(parts):
            for name in ("p_c", "fwhm", "peak_m_c"):
                np.testing.assert_allclose(getattr(data.maser, name).isel({key: number}), getattr(part.maser, name))
            own = data.isel({key: number}).sel(varpi=part.varpi)
            np.testing.assert_allclose(own.maser.velocity, part.maser.velocity)
    if key != "B":
        with pytest.raises(BadInput, match="joins sweeps"):
            _ = joined.assign_coords({key: values[::-1]}).maser.p_c


@pytest.mark.parametrize(
    ("shared", "differing"),
    [
        ({}, {"seed": [1e-8, 5e-9, 0, 0]}),
        ({"rays": 2}, {"counter_seed": [1e-6, 0, 0, 0]}),
        ({"transfer": "published", "B": 100, "tau_points": 11}, {"tau_points": 21, "tau_stride": 2}),
        ({}, {"pump_alignment": 0.1}),
    ],
)
def test_whatever_changes_a_solution_is_a_difference(shared, differing):
    joined = xr.concat([solve(**KEYS | shared), solve(**KEYS | shared | differing)], "case", **JOIN)
    for data in (joined, joined.isel(case=1), (2 * joined).assign_attrs(joined.attrs)):
        with pytest.raises(BadInput, match="joins sweeps"):
            _ = data.maser.valid


def test_what_changes_no_solution_is_none():
    same = {"theta": [80], "tolerance": 1e-5, "field_angle": 90, "name": "sio-1-0", "tau_points": 3, "tau_stride": 2}
    assert xr.concat([solve(**KEYS), solve(**KEYS | same)], "theta", **JOIN).maser.R0.notnull().all()


def test_a_store_of_format_1_is_told_from_a_corrected_sweep(tmp_path):
    shutil.unpack_archive(DATA / "format-1-two-rays.zarr.zip", store := tmp_path / "old.zarr")
    old = gridmaser.open_sweep(store).compute()
    keys = {axis: old[axis].values for axis in old.status.dims} | {"varpi_step": 148096, "varpi_bins": 7}
    new = solve(**keys, tau_points=2)
    for parts in ([new, old], [old, new], [new, xr.open_zarr(store)]):
        with pytest.raises(BadInput, match="joins sweeps"):
            _ = xr.concat(parts, "case", **JOIN).maser.rates
    joined = xr.concat([new, old], pd.Index(["opposite", "same"], name="counter_doppler"), **JOIN)
    np.testing.assert_allclose(joined.maser.rates.rate_pi.sel(counter_doppler="same"), old.maser.rates.rate_pi)


def test_a_join_without_stamps_is_taken_on_trust_with_a_warning():
    parts = [solve(**KEYS, loss_rate=rate)[list(STOKES)] for rate in (5, 50)]
    joined = xr.concat(parts, pd.Index([5, 50], name="loss_rate"), **JOIN)
    with pytest.warns(GridmaserWarning, match="taken on trust"):
        np.testing.assert_allclose(joined.maser.tb_omega.sel(loss_rate=50), parts[1].maser.tb_omega)
    with pytest.warns(GridmaserWarning, match="loss_rate is ignored"):
        _ = joined.sel(loss_rate=50).maser.tb_omega
    with pytest.raises(BadInput, match="which job each sweep along case had"):
        _ = xr.concat(parts, "case", **JOIN).maser.tb_omega


@pytest.mark.parametrize("name", ["p_c", "peak_m_c", "fwhm"])
def test_masked_or_sparse_bins_are_warned_of(name, face):
    for kept in (abs(face.varpi) < 2e5, abs(face.varpi) > 2e5, face.stokes_i > face.stokes_i.max("varpi") / 2):
        for data in (face, face.chunk()):
            with pytest.warns(GridmaserWarning, match="A mask cuts off"):
                getattr(data.where(kept).maser, name).compute()
    with pytest.warns(GridmaserWarning, match="too far apart"):
        getattr(face.isel(varpi=slice(0, None, 5)).maser, name)
    np.testing.assert_allclose(getattr(face.where(abs(face.varpi) < 1.5e6).maser, name), getattr(face.maser, name))


def test_an_axis_in_other_units_is_warned_of(face):
    with pytest.warns(GridmaserWarning, match="B reaches beyond"):
        _ = face.assign_coords(B=1000 * face.B).maser.g_omega


def test_a_join_of_sweeps_without_job_check_is_warned_of():
    parts = [solve(**KEYS | {"theta": [theta]}).drop_vars("job_check") for theta in (10, 20)]
    assert parts[0].maser.valid.size == 1
    with pytest.warns(GridmaserWarning, match="share their seeds"):
        _ = xr.concat(parts, "theta", **JOIN).maser.valid


def test_a_figure_tells_other_labels_from_a_join(face):
    other = solve(**KEYS | {"theta": [40, 50]}).maser.exit()
    gridmaser.plot(xr.concat([face, other], "theta", **JOIN), "polarization")
    for altered in (face.reindex(theta=[40, 50], method="nearest"), face.interp(varpi=face.varpi.values * 0.99)):
        with pytest.warns(GridmaserWarning, match="interpolated or relabelled"):
            gridmaser.plot(altered, "polarization")
