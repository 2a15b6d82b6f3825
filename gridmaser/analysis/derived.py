"""The quantities that a pack can carry for readers who have only xarray."""

import xarray as xr

from gridmaser.store.format.schema import Status

_OF_THE_LIGHT = ("m_l", "evpa", "m_c", "p_c", "tb_omega")


def derived_quantities(sweep: xr.Dataset) -> xr.Dataset:
    """Lazily, for ray 1 and with their units. `p_c` is taken over the whole band, and needs more than one bin."""
    done = sweep["status"].compute() == Status.DONE
    names = [name for name in _OF_THE_LIGHT if name != "p_c" or sweep.sizes.get("varpi", 0) > 1]
    found = {name: getattr(sweep.maser, name) for name in names}
    found = {name: values.where(done).assign_attrs(values.attrs) for name, values in found.items()}
    records = sweep.assign({name: sweep[name].compute() for name in ("peak_i", "peak_rate")})
    found |= {name: getattr(records.maser, name) for name in ("valid", "valid_circular")}
    return xr.Dataset(found).assign_coords(velocity=sweep.maser.velocity)
