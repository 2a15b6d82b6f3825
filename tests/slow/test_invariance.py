"""A change that should not matter does not change the answer. Each test draws one kind of change at random."""

import functools
import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units as u
from everything import (
    ARGUMENTS,
    RESPONSES,
    columns,
    differing,
    draw_line,
    draw_sweep,
    everything,
    fitted,
    is_angle,
    plots,
    quantities,
)
from helpers import cli

import gridmaser
from gridmaser import BadInput, GridmaserWarning, Job, solve
from gridmaser.analysis.observed.spectrum import read_spectrum
from gridmaser.job.document import from_bare_keys
from gridmaser.job.presets import PRESETS
from gridmaser.job.sections import SECTION_OF, SECTIONS, describe

pytestmark = [pytest.mark.xdist_group("invariance"), pytest.mark.filterwarnings("ignore::gridmaser.GridmaserWarning")]
SWEEPS = range(4)
# Lines and responses whose sweeps are quick enough to fit many times. None has a resolved pattern.
FITTED_LINES = [
    {"name": "sio-1-0", "response": "density-matrix", "B": 2.0},
    {"name": "sio-2-1", "response": "populations", "B": 3.0},
    {"name": "oh-1667", "response": "populations", "B": 5e-5},
]
NUMERICS = {"tolerance": 1e-4, "tau_points": 2}


@functools.cache
def sweep_of(seed, **changes):
    return solve(**draw_sweep(seed) | changes)


@functools.cache
def store_of(line, **changes):
    keys = FITTED_LINES[line] | NUMERICS | changes
    return solve(
        **keys | {"theta": range(0, 91, 6), "tau_f": [5, 6.5, 8, 10], "B": keys["B"] * np.array([0.6, 1, 1.6])}
    )


@functools.cache
def observed(line, theta, **changes):
    """A table of one feature, and its spectrum."""
    face = solve(
        **FITTED_LINES[line] | NUMERICS | {"theta": theta, "tau_f": 7, "field_angle": 25} | changes
    ).maser.exit()
    peak = face.isel(varpi=int(face.stokes_i.argmax("varpi")))
    row = {"m_l": peak.maser.m_l, "i": peak.stokes_i, "signed_p_c": face.maser.signed_p_c}
    cells = {name: f"{float(value)} ± {0.02 * abs(float(value))}" for name, value in row.items()}
    table = pd.DataFrame([cells | {"evpa": f"{float(peak.maser.evpa)} ± 1"}])
    face = face.thin(varpi=4)
    fluxes = {f"{name.upper()} (Jy)": 100 * face[f"stokes_{name}"].values / float(peak.stokes_i) for name in "iquv"}
    return table, pd.DataFrame({"velocity (km/s)": face.maser.velocity.values + 7} | fluxes)


def assert_same_fit(found, wanted):
    """Errors come from random draws, and a perfect fit's χ² from the splines alone."""
    assert found.pop("fit chi2") == pytest.approx(wanted.pop("fit chi2"), abs=0.05)
    loose = [name for name in differing(found, wanted, 0.2) if not is_the_trifle(name, wanted)]
    tight = [name for name in differing(found, wanted, 0.02) if not is_the_trifle(name, wanted)]
    assert loose + [name for name in tight if not name.endswith("_err")] == []


def both_fits(store, data, **options):
    table, spectrum = data
    options = {"confirm": False, "workers": 1} | options
    return gridmaser.fit(store, table, **options), gridmaser.fit_spectrum(store, spectrum, noise=0.1, **options)


@pytest.mark.parametrize("seed", range(6))
def test_a_range_that_holds_the_truth_keeps_it(seed):
    rng = np.random.default_rng(seed)
    line, truth = seed % len(FITTED_LINES), [145, 35, 110][seed // 2]
    field = FITTED_LINES[line]["B"]
    ranges = [{"theta": slice(0, 180)}, {"theta": slice(85, 180) if truth > 90 else slice(0, 95)}]
    ranges.append(
        {
            "theta": slice(rng.uniform(0, min(truth, 90) - 8), rng.uniform(max(truth, 90) + 8, 180)),
            "tau_f": slice(rng.uniform(0, 6), rng.uniform(8, 20)),
            "B": slice(field * rng.uniform(0, 0.7), field * rng.uniform(1.4, 3)),
        }
    )
    store, data = store_of(line), observed(line, truth)
    unlimited = both_fits(store, data)
    for selection in ranges:
        for found, wanted in zip(both_fits(store, data, **selection), unlimited, strict=True):
            nearest, usual = (table.loc[abs(table.theta - truth).idxmin()] for table in (found, wanted))
            assert nearest.theta_low - 1 < truth < nearest.theta_high + 1, selection
            assert usual.B_los_low < nearest.B_los < usual.B_los_high
            assert found.theta.between(selection["theta"].start, selection["theta"].stop).all()
            if selection == ranges[0]:
                pd.testing.assert_frame_equal(found, wanted)


def test_a_range_on_data_without_a_sign_keeps_each_mirror_image_that_it_holds():
    table = observed(1, 160)[0].rename(columns={"signed_p_c": "p_c"})
    for low, high, wanted in [(0, 180, [20]), (30, 175, [160]), (5, 170, [20, 160]), (100, 180, [160])]:
        found = gridmaser.fit(store_of(1), table, confirm=False, B=3, theta=slice(low, high))
        near = found[abs(abs(found.theta - 90) - 70) < 4]
        assert sorted(near.theta.round(-1)) == wanted
        assert near.notes.str.contains("either direction").all() == (low + high in (180, 175, 205))


def test_a_range_of_the_fields_turn_keeps_the_other_direction():
    keys = FITTED_LINES[1] | NUMERICS | {"varpi_bins": 61}
    store = solve(**keys, theta=range(15, 61, 9), tau_f=[6, 7, 8], field_angle_change=[-30, -15, 0, 15, 30])
    spectrum = observed(1, 145, field_angle_change=15)[1]
    for selection in ({}, {"field_angle_change": slice(5, 25)}, {"field_angle_change": 15.1}):
        found = gridmaser.fit_spectrum(store, spectrum, noise=0.1, confirm=False, **selection)
        assert found.theta[0] == pytest.approx(145, abs=1)
        assert found.field_angle_change[0] > 5


def test_a_range_that_the_model_cannot_mirror_is_said_to_be_untried():
    store = solve(**FITTED_LINES[1] | NUMERICS, theta=range(0, 91, 10), tau_f=[6, 7, 8], seed=[6e-9, 0, 0, 1e-11])
    table = observed(1, 35)[0][["m_l", "i"]]
    for high, is_noted in ((160, True), (90, False)):
        found = gridmaser.fit(store, table, confirm=False, theta=slice(25, high))
        assert found.notes.str.contains("other direction").all() == is_noted


def test_a_range_beyond_the_sweep_is_not_cut_in_silence():
    store, (table, _) = store_of(0).sel(theta=slice(12, 78)), observed(0, 70)
    for selection, words in [
        ({"theta": slice(0, 180)}, "only 12 to 78 and 102 to 168"),
        ({"tau_f": slice(1, 8)}, "only 5 to 8"),
    ]:
        with pytest.warns(GridmaserWarning, match=words):
            gridmaser.fit(store, table, confirm=False, workers=1, **selection)
    with warnings.catch_warnings(record=True, action="always") as caught:
        gridmaser.fit(store, table, confirm=False, workers=1, theta=slice(110, 150), tau_f=slice(6, None))
    assert not [one for one in caught if "not searched" in str(one.message)]


def test_turned_copies_of_a_sweep_add_no_solution():
    copies, data = store_of(0, field_angle=(20, 90)), observed(0, 70)
    for one, other in zip(both_fits(copies, data), both_fits(store_of(0), data), strict=True):
        assert one.probability.values == pytest.approx(other.probability.values, abs=0.02)
    with pytest.warns(GridmaserWarning, match="always frees the field's position angle"):
        gridmaser.fit(copies, data[0], confirm=False, workers=1, field_angle=90)


def test_a_second_seed_is_not_taken_in_silence_by_one_ray():
    with pytest.warns(GridmaserWarning, match="no effect on one ray"):
        solve(theta=30, tau_f=1, counter_seed_ratio=0.1)
    with pytest.raises(BadInput, match="no second ray"):
        gridmaser.fit(store_of(0), observed(0, 70)[0], free=["counter_seed_ratio"])


def test_a_label_of_another_unit_is_refused():
    with pytest.raises(BadInput, match="labelled mG"):
        solve(theta=30, tau_f=1, B=xr.DataArray([500.0], attrs={"units": "mG"}))
    assert solve(theta=sweep_of(0).theta[:1], tau_f=1, B=sweep_of(0).B).B == sweep_of(0).B


OTHER_UNITS = {
    "G": ["mG", "uG", "T"],
    "cm^-3": ["m^-3"],
    "degree": ["rad", "arcmin"],
    "s^-1": ["1/ms", "1/min"],
    "km/s": ["m/s", "cm/s"],
    "Hz": ["GHz", "MHz"],
    "s^-1 G^-1": ["1/(s mG)", "1/(s T)"],
    "cm^-3 s^-1": ["1/(m3 s)"],
    "1": ["%"],
    "I_sat": ["%"],
}
# A value of each key that is not at its default, with whatever else it needs.
NEEDS = {
    "n_e": {"faraday": "si"},
    "preferred": {"name": "h2o-22", "preferred_pump": 3},
    "preferred_pump": {"name": "h2o-22", "preferred": 1},
    "upper": {"lower": 1},
    "lower": {"upper": 1},
}
VALUES = {"seed": [1e-8, 0, 1e-9, 0], "counter_seed": [1e-8, 0, 1e-9, 0], "pump_alignment": 0.1, "tolerance": 1e-3}
VALUES |= {"pump_alignment_lower": 0.1, "frequency": 4e10, "doppler_width": 1e6, "varpi_step": 1e4, "tau_points": 2}


def numeric_keys():
    for key, section in SECTION_OF.items():
        schema = json.dumps(SECTIONS[section].model_json_schema()["properties"][key])
        if '"number"' in schema or '"integer"' in schema:
            yield key


def in_another_unit(value, unit, rng):
    own = u.Unit(unit.replace("I_sat", "1"))
    return (np.array(value, float) * own).to(rng.choice(OTHER_UNITS[unit]))


@pytest.mark.parametrize("key", list(numeric_keys()))
def test_every_key_takes_another_unit_and_refuses_another_kind(key, tmp_path):
    def job(value):
        return Job(from_bare_keys({"theta": 30, "tau_f": 1} | NEEDS.get(key, {}) | {key: value})).to_dict()

    value = VALUES.get(key, 1)
    quantity = in_another_unit(value, describe(key)["units"], np.random.default_rng(len(key)))
    texts = [str(part) for part in np.ravel(quantity)]
    assert job(quantity) == job(texts if np.ndim(value) else texts[0]) == job(value)
    if key in ("B", "theta"):
        doubled = [value, 2 * value]
        assert job([quantity, 2 * quantity]) == job(quantity * [1, 2]) == job(doubled)
        assert job({"start": quantity, "stop": 2 * quantity, "step": texts[0]}) == job(doubled)
    for wrong in (value * u.kg, "1 kg", "1 parsnip"):
        with pytest.raises(BadInput, match=key):
            job(wrong)


@pytest.mark.parametrize("seed", SWEEPS[:2])
def test_another_unit_changes_no_quantity_column_or_plot(seed, tmp_path):
    rng = np.random.default_rng(seed)
    keys = draw_sweep(seed)
    other = {key: in_another_unit(keys[key], describe(key)["units"], rng) for key in ("B", "theta", "tau_f")}
    sweep = solve(**keys | other)
    assert differing(everything(sweep, tmp_path), everything(sweep_of(seed), tmp_path), 0) == []
    in_percent = {
        method: {name: value * 100 * u.percent if isinstance(value, float) else value for name, value in own.items()}
        for method, own in ARGUMENTS.items()
    }
    assert differing(quantities(sweep, in_percent), quantities(sweep), 1e-12) == []
    chosen = plots(sweep, theta=slice(keys["theta"][1], None), B=keys["B"])
    assert differing(plots(sweep, theta=slice(other["theta"][1], None), B=other["B"]), chosen, 0) == []


def test_another_unit_changes_no_fit():
    store, (table, spectrum) = store_of(0), observed(0, 35)
    bare = table.assign(evpa=float(table.evpa[0].split()[0]))
    plain = {"theta": slice(10, 60), "B": 2, "confirm": False}
    other = {"theta": slice(600 * u.arcmin, np.pi / 3 * u.rad), "B": "2000 mG", "confirm": False}
    pd.testing.assert_frame_equal(
        gridmaser.fit(store, bare, errors={"evpa": 60 * u.arcmin}, **other),
        gridmaser.fit(store, bare, errors={"evpa": 1}, **plain),
    )
    wanted = gridmaser.fit_spectrum(store, spectrum, noise=0.1, range=(5, 8.5), **plain)
    for noise, ends in [(100 * u.mJy, [5000, 8500] * (u.m / u.s)), ("100 mJy", "5000m/s:8.5 km/s")]:
        pd.testing.assert_frame_equal(gridmaser.fit_spectrum(store, spectrum, noise=noise, range=ends, **other), wanted)
    for wrong in ({"noise": 1 * u.K}, {"noise": 0.1, "range": (1 * u.GHz, 2 * u.GHz)}, {"noise": 0.1, "B": 2 * u.m}):
        with pytest.raises(BadInput, match="should be in"):
            gridmaser.fit_spectrum(store, spectrum, **wrong)


def test_files_and_flags_take_units(small_store, tmp_path):
    (tmp_path / "job.toml").write_text('[sweep]\nB = ["2 mG", "3e-7 T"]\ntheta = "0.5 rad"\ntau_f = 1\n')
    sweep = Job.from_file(tmp_path / "job.toml", ["sweep.n_e=0 m^-3", "sweep.field_angle=1rad,90°"]).to_dict()["sweep"]
    assert sweep["B"] == [0.002, 0.003]
    assert sweep["theta"] + sweep["field_angle"] == pytest.approx([28.6478898, 57.2957795, 90])
    cli("export", small_store, "-o", tmp_path / "a.csv", "--sel", "B=5 mT", "--sel", "theta=0.1rad:1rad")
    assert set(pd.read_csv(tmp_path / "a.csv").theta) == {30, 56}
    for setting, cause in [("B=1,2,5 mG", "give each its unit"), ("doppler_width=144 kHz", "2π times that in Hz")]:
        with pytest.raises(BadInput, match=cause):
            Job.from_file(tmp_path / "job.toml", [setting])


def turned_back(found, turn):
    """All that was found, with each q and u, and each position angle, on axes that are turned with the cloud."""
    found = dict(found)
    for name in list(found):
        partner = name.replace("$q/i$", "$u/i$") if "$q/i$" in name else name[:-1] + "u"
        if "$q/i$" in name or (name.endswith(("_q", " q")) and partner in found):
            # Ray 2 sees the sky from behind. A plot may leave out a u that is zero.
            sense = 1 if "counter" in name else -1
            linear = (np.asarray(found[name]) + 1j * np.asarray(found.pop(partner, 0))) * np.exp(
                sense * 2j * np.radians(turn)
            )
            found[name] = linear
        elif is_angle(name):
            found[name] = found[name] + (turn if "counter" in name else -turn)
    return found


@pytest.mark.parametrize("seed", SWEEPS)
def test_turning_the_cloud_on_the_sky_turns_only_position_angles(seed, tmp_path):
    turn = [-45, -60, 37, 110][seed % 4]
    more = {"rays": 2} if draw_line(seed)["response"] == "populations" else {}
    found = turned_back(everything(sweep_of(seed, field_angle=90 + turn, **more), tmp_path), turn)
    wanted = turned_back(everything(sweep_of(seed, **more), tmp_path), 0)
    assert np.isfinite(wanted["flip_angles"]).any()
    assert differing(found, wanted, 1e-6) == []


@pytest.mark.parametrize("line", range(len(FITTED_LINES)))
def test_turning_the_sweep_or_the_source_turns_only_the_fitted_angle(line):
    wanted = both_fits(store_of(line), observed(line, 70))
    found = both_fits(store_of(line, field_angle=20 + 50 * line), observed(line, 70, field_angle=25 + 40))
    for one, other in zip(found, wanted, strict=True):
        assert_same_fit(turned_back(fitted(one), 40), fitted(other))


def trifles():
    """Each key whose default is 0, at 1e-6."""
    model = SECTIONS["model"].model_fields
    return {key: 1e-6 for key, field in model.items() if field.default == 0} | {"faraday_coefficient": 1e-6}


@pytest.mark.parametrize("seed", SWEEPS)
def test_keys_that_move_from_0_to_a_millionth_change_nothing(seed, tmp_path):
    assert {"velocity_change_kms", "field_angle_change", "pump_alignment"} < trifles().keys()
    plain = sweep_of(seed)
    moved = sweep_of(seed, **{key: (-1) ** seed * value for key, value in trifles().items()})
    # In dark or unpolarized light, an alignment of 1e-6 really is all the polarization that there is.
    face = plain.maser.exit()
    is_bright = (face.stokes_i > 0.2 * face.stokes_i.max("varpi")).all(["theta", "tau_f"]) & (plain.tau == 1)
    found, wanted = (
        {
            name: values.where(is_bright) if "varpi" in getattr(values, "dims", ()) else values
            for name, values in everything(sweep, tmp_path).items()
        }
        for sweep in (moved, plain)
    )
    # At the very peak of i, the Watson ratio is 0/0.
    if "watson_ratio" in wanted:
        found["watson_ratio"] = found["watson_ratio"].where(wanted["watson_ratio"].notnull())
    assert [name for name in differing(found, wanted, 0.01) if not is_the_trifle(name, wanted)] == []
    assert all(name in found for name in wanted)


def is_the_trifle(name, wanted):
    """Whether it was exactly 0 throughout, as u is without Faraday rotation, so that any change is a large share."""
    return name not in wanted or np.nanmax(abs(np.asarray(wanted[name]) * 1.0), initial=0) < 1e-7


def test_keys_that_move_from_0_to_a_millionth_change_no_fit():
    wanted = both_fits(store_of(1), observed(1, 145))
    for one, other in zip(both_fits(store_of(1, **trifles()), observed(1, 145)), wanted, strict=True):
        assert one.notes.tolist() == other.notes.tolist()
        assert_same_fit(fitted(one), fitted(other))


@pytest.mark.parametrize("seed", range(3))
def test_a_row_is_fitted_as_the_line_that_it_states_or_is_refused(seed, tmp_path):
    keys = NUMERICS | {"theta": range(0, 91, 6), "tau_f": [5, 6.5, 8, 10], "B": [1.5, 3, 5], "response": "populations"}
    names = [str(name) for name in np.random.default_rng(seed).choice(["sio-1-0", "sio-v2-1-0", "sio-3-2"], 1)]
    names.append("sio-2-1")
    both = solve(name=names, **keys)
    table, spectrum = observed(1, 35)
    preset = PRESETS["sio-2-1"]
    marks = [{"line_name": "sio-2-1"}, {"Transition": preset.title}, {"ID": "sio-2-1"}, {"freq": 86243.4}]
    marks.append({"frequency (GHz)": 86.25})
    wanted = gridmaser.fit(both, table, confirm=False, name="sio-2-1")
    assert set(wanted.line_name) == {"sio-2-1"}
    for mark in marks[seed::3]:
        found = gridmaser.fit(both, table.assign(**mark), confirm=False)
        assert (
            differing(fitted(found[wanted.columns].drop(columns="name")), fitted(wanted.drop(columns="name")), 0) == []
        )
        with pytest.raises(BadInput, match=f"is sio-2-1, and the fit has only {names[0]}"):
            gridmaser.fit(both.sel(name=names[0]), table.assign(**mark), confirm=False)
    two_rows = pd.concat([table.assign(ID=name, line_name=name) for name in names]).assign(ID=["a", "b"])
    assert gridmaser.fit(both, two_rows, confirm=False).groupby("name").line_name.first().tolist() == names
    marked = spectrum.assign(line_name="sio-2-1")
    assert gridmaser.fit_spectrum(both, marked, noise=0.1, confirm=False).theta[0] == pytest.approx(35, abs=0.5)
    other = gridmaser.fit_spectrum(both.sel(name=names[0]), marked, noise=0.1, confirm=False)
    assert other.notes.str.contains("another line").all()


@pytest.mark.parametrize("seed", SWEEPS)
def test_every_table_and_plot_names_its_line_and_response(seed, tmp_path):
    keys = draw_line(seed)
    columns(sweep_of(seed), tmp_path)
    assert set(pd.read_csv(tmp_path / "exported.csv").line_name) == {keys["name"]}
    for kind in {name.split(":")[0].removeprefix("plot ") for name in plots(sweep_of(seed))}:
        title = gridmaser.plot(sweep_of(seed), kind).get_suptitle().replace("$", "").replace("_", "")
        assert PRESETS[keys["name"]].title in title
        assert keys["response"].replace("-", " ") in title
        assert "i0 = 0.0001" in title


@pytest.mark.parametrize("seed", SWEEPS[:2])
def test_an_outer_join_keeps_each_sweeps_own_numbers(seed, tmp_path):
    keys = draw_sweep(seed)
    alone = sweep_of(seed)
    partners = {"B": keys | {"B": 300 * keys["B"] if seed == 0 else 3 * keys["B"]}, "name": keys | {"name": "oh-6031"}}
    for dim, other in partners.items():
        parts = [alone, solve(**other | {"response": keys["response"]})]
        labels = xr.DataArray([keys[dim], other[dim]], dims=dim) if dim == "name" else dim
        joined = xr.concat(parts, labels, data_vars="all", join="outer", coords="different", compat="equals")
        assert joined.sizes["varpi"] > alone.sizes["varpi"]
        with warnings.catch_warnings(action="ignore"):
            found = {
                name: values.sel({dim: keys[dim]}) if dim in values.dims else values
                for name, values in quantities(joined).items()
            }
            found = {
                name: values.sel(varpi=alone.varpi) if "varpi" in values.dims else values
                for name, values in found.items()
            }
            wanted = quantities(alone)
            found = {name: values.transpose(*wanted[name].dims) for name, values in found.items()}
            assert differing(found, wanted, 1e-9) == []
            assert differing(columns(joined.sel({dim: keys[dim]}), tmp_path), columns(alone, tmp_path), 1e-9) == []


def test_an_outer_join_of_other_angles_keeps_flips_and_curves():
    keys = NUMERICS | {"tau_f": 6}
    parts = [solve(theta=[20, 40, 60, 80], B=1, **keys), solve(theta=[30, 50, 70], B=2, **keys)]
    joined = xr.concat(parts, "B", data_vars="all", join="outer", coords="different", compat="equals")
    flips = [
        sweep.maser.exit().sel(varpi=0).maser.flip_angles.isel(flip=0).values.ravel() for sweep in (joined, *parts)
    ]
    assert flips[0] == pytest.approx(np.concatenate(flips[1:]), abs=1e-9)
    with warnings.catch_warnings(record=True, action="always") as caught:
        figure = gridmaser.plot(joined, "polarization")
    assert not [one for one in caught if "interpolated" in str(one.message)]
    curves = [line for axes in figure.axes for line in axes.lines if line.get_marker() == "."]
    assert {tuple(line.get_xdata()) for line in curves} == {(20, 40, 60, 80), (30, 50, 70)}


@pytest.mark.parametrize("seed", range(2))
def test_all_that_is_given_is_reused_recorded_and_packed(seed, tmp_path, client):
    rng = np.random.default_rng(seed)
    names = sorted(map(str, rng.choice(list(PRESETS)[:4], 2, replace=False)))

    def job(angles):
        keys = NUMERICS | {"name": names, "response": RESPONSES[seed], "theta": angles, "tau_f": [1, 2], "B": 1}
        return Job(from_bare_keys(keys))

    parts = [tmp_path / f"{angle}.zarr" for angle in (20, 50, 80)]
    for part in parts:
        gridmaser.run(job(int(part.stem)), part, client)
    (tmp_path / "job.toml").write_text(job([20, 50, 80]).to_toml())
    store = tmp_path / "all.zarr"
    reuse = [word for part in rng.permutation(parts) for word in ("--reuse", part)]
    assert "Solved 0 points and reused 12" in cli("run", tmp_path / "job.toml", "-o", store, "--workers", 1, *reuse)
    sweep = gridmaser.open_sweep(store)
    for name in names:
        alone = json.loads(solve(name=name, theta=0, tau_f=0, varpi_bins=1).attrs["job"])["line"]
        assert json.loads(sweep.attrs["lines"])[name] == alone

    added = {name.replace(".", "_"): values for name, values in quantities(sweep).items()}
    added = xr.Dataset({f"my_{name}": added[name].reset_coords(drop=True) for name in rng.choice(sorted(added), 8)})
    added = added.assign(weights=("sample", [1, 2]), note="mine").assign_coords(sample=["a", "b"]).compute()
    added.drop_vars(set(added.coords) & set(sweep.coords)).to_zarr(store, mode="a")
    (store / "notes.txt").write_text("mine")
    said = cli("pack", store, "-o", tmp_path / "all.zip", "--sel", "theta=50:80", "--zarr-format", 3 - seed)
    assert "leaves out notes.txt" in said
    with zipfile.ZipFile(tmp_path / "all.zip") as archive:
        assert len(archive.namelist()) == len(set(archive.namelist()))
    packed = gridmaser.open_sweep(tmp_path / "all.zip")
    for name, values in added.items():
        wanted = values.sel(theta=[50, 80]) if "theta" in values.dims else values
        np.testing.assert_array_equal(packed[name], wanted)
    assert "No damage" in cli("verify", tmp_path / "all.zip")


def test_what_is_given_twice_is_not_dropped_in_silence(small_store, tmp_path):
    words = ("export", small_store, "--sel", "tau_f=1", "-o", tmp_path / "a.csv", "-o", tmp_path / "b.csv")
    assert "--output takes one value" in cli(*words)
    assert "Warning" not in cli(*words[:-2])
    assert "replaces --set B=1" in cli("init", tmp_path / "job.toml", "--set", "B=1", "--set", "sweep.B=2")
    with pytest.raises(BadInput, match="names B twice"):
        gridmaser.plot(small_store, "spectra", B=50, b=1)
    with pytest.raises(BadInput, match="names a parameter twice"):
        read_spectrum(observed(1, 35)[1], "I=0.1,I=0.2")
    with pytest.warns(GridmaserWarning, match="takes no step"):
        gridmaser.plot(small_store, "spectra", theta=slice(0, 90, 45))
