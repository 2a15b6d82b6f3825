"""Lines by name. A store with `name` as an axis depends on these values, so a changed line needs a new name."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Preset:
    """`keys` are those of [line]. `fields` (G) are typical, and start a new job."""

    title: str
    source: str
    fields: tuple[float, ...]
    keys: dict[str, Any]


_SIO_FIELDS, _OH_FIELDS = (0.3, 1.0, 3.0, 10.0), (1e-4, 3e-4, 1e-3, 3e-3)


def _sio(upper: int, frequency: float, einstein_a: float) -> Preset:
    keys = {"upper": upper, "lower": upper - 1, "frequency": frequency, "einstein_a": einstein_a}
    source = "A as in CHAMP (Lankhaar & Vlemmings 2019); Zeeman rate of Tobin, Gray & Kemball (2023)"
    return Preset(f"SiO v=1 J={upper}-{upper - 1}", source, _SIO_FIELDS, keys | {"doppler_width_kms": 1.0})


def _oh(upper: int, lower: int, frequency: float, einstein_a: float) -> Preset:
    zeeman = {1: 1.028e7, 2: 6.17e6}
    keys = {"upper": upper, "lower": lower, "frequency": frequency, "einstein_a": einstein_a}
    keys |= {"zeeman_per_gauss": zeeman[upper], "doppler_width_kms": 0.3, "loss_rate": 0.1}
    keys |= {"zeeman_lower_per_gauss": zeeman[lower]} if upper != lower else {}
    source = "frequency and A as in public OH codes; Zeeman rates from g_J = 0.935"
    return Preset(f"OH ground state, F={upper}-{lower}", source, _OH_FIELDS, keys)


_WATER = Preset(
    "H2O 6(1,6)-5(2,3), F=7-6, 6-5 and 5-4",
    "A and the size of the Zeeman rates as in CHAMP; offsets after Kukolich (1969), not checked against that paper",
    (0.02, 0.1, 0.5),
    {
        "frequency": 22.235077e9,
        "einstein_a": 1.83e-9,
        "doppler_width_kms": 0.4,
        "loss_rate": 1.0,
        "component": [
            {
                "upper": upper,
                "lower": upper - 1,
                "zeeman_per_gauss": zeeman,
                "zeeman_lower_per_gauss": zeeman_lower,
                "offset": offset,
                "einstein_a": einstein_a,
            }
            for upper, zeeman, zeeman_lower, offset, einstein_a in (
                (7, -6510, -7240, -33_000, 1.860e-9),
                (6, -3710, -4120, 0, 1.806e-9),
                (5, 790, 1340, 43_000, 1.798e-9),
            )
        ],
    },
)
PRESETS = {
    "sio-1-0": Preset("SiO v=1 J=1-0", "Tobin, Gray & Kemball (2023)", _SIO_FIELDS, {}),
    "sio-2-1": _sio(2, 86.24337e9, 2.891e-5),
    "sio-3-2": _sio(3, 129.3633e9, 1.045e-4),
    "sio-4-3": _sio(4, 172.4810e9, 2.569e-4),
    "sio-5-4": _sio(5, 215.5959e9, 5.131e-4),
    "sio-6-5": _sio(6, 258.7073e9, 9.003e-4),
    "sio-7-6": _sio(7, 301.8143e9, 1.445e-3),
    "oh-1612": _oh(1, 2, 1.6122310e9, 1.302e-11),
    "oh-1665": _oh(1, 1, 1.6654018e9, 7.177e-11),
    "oh-1667": _oh(2, 2, 1.6673590e9, 7.778e-11),
    "oh-1720": _oh(2, 1, 1.7205300e9, 9.496e-12),
    "h2o-22": _WATER,
}


def over_preset(keys: dict[str, Any]) -> dict[str, Any]:
    """The keys, and whatever else the preset that they name has."""
    preset = dict(PRESETS[keys["name"]].keys) if "name" in keys else {}
    if "doppler_width" in keys:
        preset.pop("doppler_width_kms", None)
    return preset | keys
