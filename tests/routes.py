"""A seeded walk through everyday steps, with a direct `solve` beside it to say what each number should be.

It uses only the public functions and commands. `python tests/routes.py 0 200`
walks with the seeds 0 to 199, and counts what became of the steps.
"""

import collections
import functools
import json
import random
import sys
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
import xarray as xr
import zarr
from helpers import in_this_process, snapshot, write_job

import gridmaser

SECTIONS = {
    "sweep": ("B", "rays", "theta", "tau_f"),
    "grid": ("varpi_step", "varpi_bins", "tau_points"),
    "model": ("transfer", "counter_doppler", "seed_intensity", "field_angle"),
    "line": ("name", "upper", "lower", "frequency", "doppler_width_kms", "loss_rate"),
    "solver": ("tolerance",),
}
SECTION_OF = {key: section for section, keys in SECTIONS.items() for key in keys}
# Each line, and the values that its keys may be given.
PAPER = {"B": [[50], [100], [50, 100]], "transfer": ["ordered", "published"], "counter_doppler": ["same"]}
PRESET = {"B": [[3e-4], [3e-3], [1e-4, 1e-3]], "name": ["oh-1665", "oh-1720", "sio-2-1"], "doppler_width_kms": [0.5]}
OWN = {"B": [[1], [300]], "frequency": [86e9, 215e9], "doppler_width_kms": [0.6, 1.5]}
LINES = [
    ({"B": [50], "transfer": "published", "varpi_step": 37024, "varpi_bins": 121}, PAPER),
    ({"B": [50], "varpi_step": 37024, "varpi_bins": 121}, PAPER),
    ({"B": [3e-4], "name": "oh-1665"}, PRESET),
    ({"B": [1], "upper": 2, "lower": 1, "frequency": 86e9, "doppler_width_kms": 1.0}, OWN),
]
ANY_LINE = {
    "theta": [[20, 70], [20, 45, 70], [45, 80]],
    "tau_f": [[2, 6], [4, 6]],
    "rays": [[1], [2], [1, 2]],
    "seed_intensity": [1e-6, 1e-4],
    "loss_rate": [2.0, 20.0],
    "field_angle": [30.0],
}
# These are true, and excuse no wrong number.
HARMLESS = ("can be reused", "second copy")


class Refused(Exception):
    pass


@dataclass(frozen=True)
class Sweep:
    """`wanted` has what direct solutions give for its points. A sweep is `own` if a run wrote it at `path`."""

    keys: dict
    data: xr.Dataset
    wanted: xr.Dataset
    path: Path | None = None
    own: bool = False
    solved: bool = True
    scale: float = 1.0


def document(keys):
    return {name: {key: keys[key] for key in listed if key in keys} for name, listed in SECTIONS.items()}


QUANTITIES = {
    "i": lambda data: data.stokes_i,
    "v": lambda data: data.stokes_v,
    "p_c": lambda data: data.maser.p_c,
    "fwhm": lambda data: data.maser.fwhm,
    "R0": lambda data: data.maser.R0,
    "tb_omega": lambda data: data.maser.tb_omega,
    "velocity": lambda data: data.maser.velocity,
    "rate_plus": lambda data: data.maser.rates.rate_plus,
    "m_l": lambda data: data.maser.m_l,
}
SCALING = ("i", "v", "R0", "tb_omega", "rate_plus")


@functools.cache
def _direct(text):
    with warnings.catch_warnings(action="ignore"):
        found = gridmaser.solve(**json.loads(text), n_e=[0])
        wanted = xr.Dataset({name: take(found).reset_coords(drop=True) for name, take in QUANTITIES.items()})
    # So that a join keeps each sweep's own.
    return wanted.assign(velocity=wanted.velocity.broadcast_like(wanted.i))


def direct(keys):
    return _direct(json.dumps(keys, sort_keys=True))


def band_of(data):
    """A store may have adopted another's, or be cut to what two share."""
    grid = json.loads(data.attrs["job"])["grid"]
    return {key: grid[key] for key in ("varpi_step", "varpi_bins")}


def assert_same(name, found, wanted):
    for dim in set(found.dims) & set(wanted.dims) & set(wanted.coords):
        assert set(found[dim].values) == set(wanted[dim].values), f"{name} has other values of {dim}"
        found = found.sel({dim: wanted[dim]})
    found, wanted = xr.broadcast(found.reset_coords(drop=True), wanted.reset_coords(drop=True))
    size = abs(wanted).max("varpi") if "varpi" in wanted.dims else abs(wanted)
    # Solutions agree to a share of i, and v is a small share of that.
    excess = abs(found - wanted) - (2e-2 if name in ("v", "p_c") else 2e-3) * size - 1e-7 * (name in ("m_l", "p_c"))
    assert not (excess > 0).any(), f"{name} is off by {float((abs(found - wanted) / size).max()):.2g} of its size"
    if "varpi" not in wanted.dims and name != "R0":
        assert not (found.isnull() & wanted.notnull()).any(), f"{name} is missing"


class Walk:
    def __init__(self, seed, folder, address):
        self.random, self.folder, self.address = random.Random(seed), folder, address
        self.sweeps, self.log, self.counts, self.files = [], [], collections.Counter(), {}
        start, choices = self.random.choice(LINES)
        self.choices = choices | ANY_LINE
        self.keys = start | {"theta": [20, 70], "tau_f": [2, 6], "rays": [1], "tau_points": 5}
        self.keys |= {"tolerance": 1e-5} if self.random.random() < 0.5 else {}
        self.keys |= {"rays": [2]} if choices is PAPER else {}

    def new_path(self, suffix=".zarr"):
        return self.folder / f"{len(self.log)}{suffix}"

    def command(self, *words):
        self.log.append(" ".join(str(word).removeprefix(f"{self.folder}/") for word in words))
        cluster = ["--cluster", self.address] if words[0] == "run" else []
        code, shown = in_this_process([*map(str, words), *cluster])
        for line in shown.splitlines():
            if line.startswith("Warning: "):
                warnings.warn(line, gridmaser.GridmaserWarning, stacklevel=1)
        if code and "--repair" not in words:
            raise Refused(shown)

    def pick(self, condition=lambda sweep: True):
        """Mostly a recent one, so that steps build on each other."""
        fitting = [sweep for sweep in self.sweeps if condition(sweep)] or self.sweeps[:1]
        return self.random.choice(fitting[-2:] if self.random.random() < 0.6 else fitting)

    def change(self, keys):
        """A key, and a value for it that leaves the job valid."""
        while True:
            key = self.random.choice(list(self.choices))
            value = self.random.choice(self.choices[key])
            if keys.get(key) != value:
                return key, value

    def stored(self, keys, path):
        data = gridmaser.open_sweep(path)
        return Sweep(keys, data, direct(keys | band_of(data)), path, own=True)

    def reuse_option(self):
        return ["--reuse", self.pick(lambda sweep: sweep.path).path] if self.random.random() < 0.7 else []

    # Each step gives the sweep that it made, if any.

    def run(self):
        keys = self.keys
        for _ in range(self.random.randrange(3)):
            keys = keys | dict([self.change(keys)])
        job, path = write_job(self.new_path(".toml"), document(keys)), self.new_path()
        self.log.append(str(keys))
        self.command("run", job, "-o", path, *(self.reuse_option() if self.sweeps else []))
        return self.stored(keys, path)

    def set(self):
        old, path = self.pick(lambda sweep: sweep.path), self.new_path()
        key, value = self.change(old.keys)
        source = old.path
        if self.random.random() < 0.3:
            source = self.new_path(".toml")
            self.command("init", source, "--from", old.path)
        setting = f"{SECTION_OF[key]}.{key}={json.dumps(value)}"
        self.command("run", source, "--set", setting, "-o", path, *self.reuse_option())
        return self.stored(old.keys | {key: value}, path)

    def edit(self):
        old, path = self.pick(), self.new_path()
        key, value = self.change(old.keys)
        edited = gridmaser.Job(document(old.keys)).to_dict()
        for longhand in {
            "seed_intensity": ["seed"],
            "field_angle": ["phi"],
            "doppler_width_kms": ["doppler_width"],
        }.get(key, []):
            del edited["line" if longhand == "doppler_width" else "model"][longhand]
        edited[SECTION_OF[key]][key] = value
        self.log.append(f"to_dict of {old.keys}, with {key} = {value}")
        job = self.new_path(".toml")
        job.write_text(gridmaser.Job(edited).to_toml())
        self.command("run", job, "-o", path)
        return self.stored(old.keys | {key: value}, path)

    def replace_key(self):
        old, path = self.pick(), self.new_path()
        key, value = self.change(old.keys)
        self.log.append(f"replace {key} = {value} in {old.keys}")
        job = self.new_path(".toml")
        job.write_text(gridmaser.Job(document(old.keys)).replace(**{key: value}).to_toml())
        self.command("run", job, "-o", path, *self.reuse_option(), *self.reuse_option())
        return self.stored(old.keys | {key: value}, path)

    def merge(self):
        """With a sweep that has other values on one axis, and then a run for what neither has."""
        old, other, path = self.pick(lambda sweep: sweep.own), self.new_path(".other.zarr"), self.new_path()
        key = self.random.choice(["B", "theta", "tau_f", "rays"])
        keys = old.keys | {key: self.random.choice(self.choices[key]), "theta": self.random.choice(ANY_LINE["theta"])}
        self.command("run", write_job(self.new_path(".toml"), document(keys)), "-o", other)
        self.command("merge", *self.random.sample([old.path, other], 2), "-o", path)
        self.command("run", path)
        return self.stored(keys | {axis: sorted({*old.keys[axis], *keys[axis]}) for axis in SECTIONS["sweep"]}, path)

    def refine(self):
        old, path = self.pick(lambda sweep: sweep.own), self.new_path()
        # Loose enough for one round or two.
        self.command("refine", old.path, "-o", path, "--within", 0.5, "--cluster", self.address)
        data = gridmaser.open_sweep(path)
        return self.stored(old.keys | {axis: data[axis].values.tolist() for axis in ("theta", "tau_f")}, path)

    def cases(self):
        """The same clouds as the rows of a table, of which one is then selected."""
        old, path = self.pick(lambda sweep: sweep.own), self.new_path()
        rows = [{"B": B, "rays": rays} for rays in old.keys["rays"] for B in old.keys["B"]][::-1]
        job = document({key: value for key, value in old.keys.items() if key not in ("B", "rays")}) | {"case": rows}
        self.command("run", write_job(self.new_path(".toml"), job), "-o", path, *self.reuse_option())
        number = self.random.randrange(len(rows))
        data = gridmaser.open_sweep(path)
        return Sweep(old.keys, data.isel(case=number), direct(old.keys | band_of(data)).sel(rows[number]))

    def compare(self):
        """With a direct solution, which must come out as the same."""
        old = self.pick(lambda sweep: sweep.own)
        self.log.append(f"compare {self.name(old)}")
        found = gridmaser.compare(old.path, gridmaser.solve(**old.keys))

        def check():
            assert found.points == old.data.status.size
            assert max(found.largest[name].size for name in ("i", "m_l", "stokes_v")) < 1e-4, found

        return check

    def engine(self):
        old = self.pick(lambda sweep: sweep.path)
        self.log.append(f"open {self.name(old)} with xarray")
        return replace(old, data=xr.open_dataset(old.path, engine="gridmaser"))

    def resume(self):
        """After a file is lost. Any folder may be tried, since a user cannot tell which are gridmaser's own."""
        old = self.pick(lambda sweep: sweep.path and sweep.path.is_dir())
        if old.own:
            lost = self.random.choice(sorted(path for path in self.files if old.path in path.parents))
            lost.unlink()
            self.log.append(f"lose {lost.relative_to(self.folder)}")
            # What shares a shard or a chunk of records with it may be written again.
            self.files = {path: content for path, content in self.files.items() if old.path not in path.parents}
        self.command("verify", old.path, "--repair")
        from_file = self.random.random() < 0.5
        source = write_job(self.new_path(".toml"), document(old.keys)) if from_file else old.path
        self.command("run", source, "-o", old.path)
        return replace(old, data=gridmaser.open_sweep(old.path))

    def pack(self):
        old, path = self.pick(lambda sweep: sweep.path), self.new_path(".zip")
        options, wanted = self.random.choice([[], ["--derived"], ["--float32"], ["--zarr-format", 2]]), old.wanted
        if "theta" in wanted.dims and self.random.random() < 0.4:
            angle = wanted.theta.values.max()
            options, wanted = [*options, "--sel", f"theta={angle}"], wanted.sel(theta=[angle])
        self.command("pack", old.path, "-o", path, *options)
        data = gridmaser.open_sweep(path)
        wanted = wanted.sortby([dim for dim in wanted.dims if dim in wanted.coords])
        return replace(old, data=data, wanted=wanted, path=path, own=False)

    def copy(self):
        old, path = self.pick(), self.new_path()
        zarr_format = self.random.choice([2, 3, 3])
        self.log.append(f"to_zarr {path.name} from {self.name(old)}")
        old.data.compute().drop_encoding().to_zarr(path, zarr_format=zarr_format)
        return replace(old, data=gridmaser.open_sweep(path), path=path, own=False)

    def reshard(self):
        """With Zarr alone, and the same codecs."""
        old, path = self.pick(lambda sweep: sweep.own), self.new_path()
        self.log.append(f"re-shard {self.name(old)} as {path.name}")
        source = zarr.open_group(old.path, mode="r")
        group = zarr.create_group(path, attributes=dict(source.attrs))
        for name, array in source.arrays():
            shards = array.shards and (*array.shape[:-3], *array.shards[-3:])
            options = {"chunks": array.chunks, "shards": shards, "compressors": array.compressors}
            options |= {"dimension_names": array.metadata.dimension_names, "fill_value": array.fill_value}
            options |= {"chunk_key_encoding": array.metadata.chunk_key_encoding, "attributes": dict(array.attrs)}
            group.create_array(name, shape=array.shape, dtype=array.dtype, **options)[...] = array[...]
        zarr.consolidate_metadata(path)
        return replace(old, data=gridmaser.open_sweep(path), path=path, own=False)

    def save(self):
        """A result, into the store that it came from."""
        old = self.pick(lambda sweep: sweep.own)
        self.log.append(f"save a result into {self.name(old)}")
        result = old.data.maser.exit().maser.m_l.reset_coords(drop=True).rename(f"result_{len(self.log)}")
        result.compute().to_zarr(old.path, mode="a")
        self.files.pop(old.path / "zarr.json", None)
        self.command("verify", old.path, "--repair")
        return replace(old, data=gridmaser.open_sweep(old.path))

    def name(self, sweep):
        return f"sweep {next(n for n, other in enumerate(self.sweeps) if other is sweep)}"

    def apply(self, old, text, operation, **changes):
        self.log.append(f"{text} of {self.name(old)}")
        data = operation(old.data).assign_attrs(old.data.attrs)
        return replace(old, data=data, wanted=operation(old.wanted), path=None, own=False, **changes)

    def select(self):
        old = self.pick()
        dim = self.random.choice([dim for dim in old.wanted.dims if dim not in ("varpi", "tau")] or ["tau"])
        if dim not in old.wanted.dims:
            return None
        index, drop = self.random.randrange(old.wanted.sizes[dim]), self.random.random() < 0.3
        index = [index] if self.random.random() < 0.3 else index
        return self.apply(old, f"isel {dim}={index}, drop={drop}", lambda data: data.isel({dim: index}, drop=drop))

    def sort(self):
        old = self.pick()
        dim = self.random.choice([dim for dim in ("theta", "tau_f", "varpi") if dim in old.wanted.dims])
        return self.apply(old, f"reversed {dim}", lambda data: data.sortby(dim, ascending=False))

    def label(self):
        """With a coordinate of the user's own, whose name is also a key's."""
        old = self.pick()
        labels = {"name": "W3(OH)", "frequency": 43.122 + old.data.varpi / 6e9, "loss_rate": 7.0, "upper": 3}
        name = self.random.choice([name for name in labels if name not in old.data.coords] or [None])
        if name is None:
            return None
        self.log.append(f"coordinate {name} on {self.name(old)}")
        return replace(old, data=old.data.assign_coords({name: labels[name]}), path=None, own=False)

    def double(self):
        old = self.pick()
        self.log.append(f"twice {self.name(old)}")
        wanted = old.wanted.assign({name: 2 * old.wanted[name] for name in SCALING})
        data = (2 * old.data).assign_attrs(old.data.attrs)
        return replace(old, data=data, wanted=wanted, path=None, own=False, scale=2 * old.scale)

    def join(self):
        """With a sweep that differs in one key, along that key, a dimension of the user's, or θ."""
        old = self.pick(lambda sweep: sweep.own)
        key, value = self.change(old.keys)
        if SECTION_OF[key] == "sweep":
            key, value = "loss_rate", 11.0
        keys = old.keys | {key: value}
        along = self.random.choice([key, key, "case", "theta"] if key in old.keys else ["case", "theta"])
        keys |= {"theta": [5, 85]} if along == "theta" else {}
        self.log.append(f"join {self.name(old)} along {along} with {key} = {value}")
        other = gridmaser.solve(**keys, n_e=[0])
        labels = [old.keys[key], value] if along == key else ["a", "b"]
        dim = along if along == "theta" else xr.DataArray(labels, dims=along)
        options = {"data_vars": "all", "coords": "different", "compat": "equals", "join": "outer"}
        data = xr.concat([old.data[list(other)], other], dim, **options)
        wanted = xr.concat([old.wanted, direct(keys)], dim, **options)
        return Sweep(old.keys, data, wanted)

    def interpolate(self):
        old = self.pick(lambda sweep: sweep.own)
        self.log.append(f"interpolate {self.name(old)}")
        low, high = old.keys["theta"][0], old.keys["theta"][-1]
        angles = sorted({low, high, *(angle for angle in (45, 70) if low < angle < high)})
        solved = set(angles) <= set(old.keys["theta"])
        data = old.data.interp(theta=angles)
        # The user asked for interpolated values, but whatever calls them solutions must have these.
        return Sweep(old.keys, data, direct(old.keys | {"theta": angles}), solved=solved)

    def export(self):
        old, path = self.pick(lambda sweep: sweep.path), self.new_path(self.random.choice([".csv", ".ecsv"]))
        self.command("export", old.path, "-o", path)
        table = pd.read_csv(path, comment="#", float_precision="round_trip")
        wanted = old.wanted.sel(tau=1)
        wanted = wanted.assign(tb_omega=wanted.tb_omega.max("varpi"), i=wanted.i.max("varpi"))
        return lambda: self.check_table(table, wanted)

    def check_table(self, table, wanted):
        for row in table.to_dict("records"):
            assert row["status"] == "done"
            point = wanted.sel({dim: row[dim] for dim in wanted.p_c.dims})
            for name in ("i", "tb_omega", "p_c", "fwhm"):
                assert_same(name, xr.DataArray(row[name]), point[name])

    def outcome(self, action):
        """What an action gave, and whether it passed, was warned of, or was refused."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", gridmaser.GridmaserWarning)
            try:
                result = action()
            except (Refused, gridmaser.GridmaserError) as error:
                return error, "refused"
        warned = [one for one in caught if not any(words in str(one.message) for words in HARMLESS)]
        return result, "warned" if warned else "passed"

    def check(self, sweep):
        data = sweep.data.compute()
        for name, take in QUANTITIES.items():
            found, outcome = self.outcome(lambda take=take: take(data))
            self.counts[f"quantities {outcome}"] += 1
            assert outcome == "passed" or not sweep.own, f"{name} of a sound store was {outcome}: {found}"
            if outcome == "passed":
                assert_same(name, found, sweep.wanted[name])

    def step(self, action):
        result, outcome = self.outcome(action)
        self.counts[f"steps {outcome}"] += 1
        self.log.append(f"  {outcome}" + (f": {result}" if outcome == "refused" else f", sweep {len(self.sweeps)}"))
        # Refusing everything would pass otherwise.
        everyday = self.run, self.set, self.edit, self.replace_key, self.save, self.merge, self.refine, self.cases
        assert outcome == "passed" or action not in (*everyday, self.compare, self.engine), "that should just work"
        if outcome == "passed" and callable(result):
            result()
        elif outcome != "refused" and isinstance(result, Sweep):
            self.sweeps.append(result)
            if result.solved and outcome == "passed":
                self.check(result)
        now = snapshot(self.folder)
        for path, content in self.files.items():
            assert now.get(path) == content, f"{path.relative_to(self.folder)} has changed"
        self.files = {path: content for path, content in now.items() if "/status/run/" not in str(path)}

    def walk(self, steps):
        actions = [self.run, self.set, self.set, self.edit, self.resume, self.resume, self.pack, self.copy, self.copy]
        actions += [self.reshard, self.save, self.select, self.sort, self.label, self.double, self.join, self.join]
        actions += [self.interpolate, self.export, self.export, self.replace_key, self.merge, self.merge, self.refine]
        actions += [self.cases, self.compare, self.engine]
        try:
            self.step(self.run)
            for _ in range(steps):
                self.step(self.random.choice(actions))
                if self.sweeps[-1].path is None and self.random.random() < 0.4:
                    self.step(self.copy)
        except Exception as error:
            error.add_note("\n".join(["The walk was:", *self.log]))
            raise
        return self.counts


def main(first, last):
    from distributed import Client

    counts = collections.Counter()
    options = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=1, worker_dashboard_address="127.0.0.1:0", **options) as client:
        for seed in range(first, last):
            with tempfile.TemporaryDirectory() as folder:
                try:
                    counts += Walk(seed, Path(folder), client.scheduler.address).walk(steps=12)
                    counts["walks passed"] += 1
                except Exception as error:
                    counts["walks failed"] += 1
                    print(f"Seed {seed}: {error!r:.300}", *error.__notes__, sep="\n", flush=True)
    print(dict(sorted(counts.items())))
    return counts["walks failed"]


if __name__ == "__main__":
    sys.exit(bool(main(int(sys.argv[1]), int(sys.argv[2]))))
