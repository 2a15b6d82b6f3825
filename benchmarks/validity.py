"""Populations against the density matrix, where `valid` says that they agree: `python benchmarks/validity.py [CASES]`.

Each random case is one march through 26 depths. 200 cases take about ten minutes;
Ctrl-C reports on those done. A second argument, `further`, draws from methanol and the other later presets.
"""

import sys

import numpy as np
import pandas as pd
from measuring import row

import gridmaser

DEPTHS = [0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 8, 10, 12, 15, 19, 24, 30, 38, 48, 60, 80, 100, 140, 200]
# Each line's share of the cases, and the range of log B in gauss.
LINES = {
    "h2o-22": (0.01, -1.7, 0.7),
    "sio-1-0": (0.39, -1.5, 2.5),
    "sio-2-1": (0.2, -1.5, 2.5),
    "sio-3-2": (0.05, -1, 2.5),
    "oh-1612": (0.08, -7, -3),
    "oh-1665": (0.11, -7, -3),
    "oh-1667": (0.08, -7, -3),
    "oh-1720": (0.08, -7, -3),
}
FURTHER_LINES = {
    "ch3oh-6.7": (0.15, -2.3, 0),
    "ch3oh-12.2": (0.25, -2.3, 0),
    "ch3oh-36": (0.15, -2.3, 0),
    "h2o-183": (0.15, -1.5, 1.5),
    "oh-6035": (0.2, -6, -2),
    "sio-v2-1-0": (0.1, -1.5, 2.5),
}


def random_case(rng: np.random.Generator, lines: dict) -> dict:
    name = str(rng.choice(list(lines), p=[share for share, *_ in lines.values()]))
    theta = rng.choice([rng.uniform(0, 90), rng.uniform(0, 90), rng.uniform(48, 62)])
    case = {"name": name, "theta": float(theta), "B": 10 ** rng.uniform(*lines[name][1:]), "rays": 1}
    # Two rays of the larger systems can take many minutes a case.
    if rng.random() < 0.15 and name in ("sio-1-0", "oh-1665"):
        case["rays"] = 2
    if rng.random() < 0.2:
        case["faraday_coefficient"] = 10 ** rng.uniform(-2.5, 0)
    if rng.random() < 0.2:
        case["pump_alignment"] = rng.choice([-1, 1]) * 10 ** rng.uniform(-2.5, -0.4)
        if rng.random() < 0.5:
            case |= {"pump_theta": rng.uniform(0, 180), "pump_phi": rng.uniform(0, 180)}
    if rng.random() < 0.2:
        polarized = rng.normal(size=3) * 10 ** rng.uniform(-3, -0.7) * (rng.random() < 0.8) * [1, 1, rng.random() < 0.3]
        case["seed"] = list(10 ** rng.uniform(-12, -4) * np.array([1, *polarized]))
    return case


def compare(case: dict) -> pd.DataFrame:
    depths = DEPTHS if case["rays"] == 1 else DEPTHS[3:20:2]
    if case["name"].startswith(("h2o-22", "ch3oh")):
        depths = DEPTHS[: 18 if case["name"] == "h2o-22" else 14]
    both = gridmaser.solve(
        response=["populations", "density-matrix"], tau_f=depths, tau_points=2, tolerance=1e-4, **case
    )
    # A seed's own v has one lobe, and so no sign of this kind.
    columns, circular = {}, "p_c" if case.get("seed", [0] * 4)[3] else "signed_p_c"
    for response, suffix in (("populations", ""), ("density-matrix", "_full")):
        face = both.sel(response=response).maser.exit()
        centre = face.sel(varpi=0).maser
        columns |= {
            f"m_l{suffix}": centre.m_l,
            f"evpa{suffix}": centre.evpa,
            f"p_c{suffix}": getattr(face.maser, circular),
        }
    simple = both.sel(response="populations")
    columns |= {"valid": simple.maser.valid, "valid_circular": simple.maser.valid_circular}
    columns |= {"peak_i": simple.peak_i, "peak_rate": simple.peak_rate, "tau_f": simple.tau_f}
    return pd.DataFrame({name: values.values for name, values in columns.items()}).assign(case=[case] * len(depths))


def misfits(table: pd.DataFrame) -> pd.DataFrame:
    """Each difference over what `valid` and `valid_circular` allow."""
    turn = abs((table.evpa - table.evpa_full + 90) % 180 - 90).where(np.maximum(table.m_l, table.m_l_full) > 0.02, 0)
    allowed = np.maximum(0.1 * np.minimum(abs(table.p_c), abs(table.p_c_full)), 1e-4)
    return pd.DataFrame(
        {
            "m_l": abs(table.m_l - table.m_l_full) / 0.02,
            "evpa": turn / 5,
            "p_c": abs(table.p_c - table.p_c_full) / allowed,
        }
    )


if __name__ == "__main__":
    rng, tables, unsolved = np.random.default_rng(7), [], 0
    for _ in range(int(sys.argv[1]) if sys.argv[1:] else 200):
        try:
            tables.append(compare(random_case(rng, FURTHER_LINES if sys.argv[2:] else LINES)))
        except gridmaser.GridmaserError as error:
            unsolved += 1
            print(error, file=sys.stderr)
        except KeyboardInterrupt:
            break
    table = pd.concat(tables, ignore_index=True)
    row("Cases", f"{len(tables)} solved", f"{unsolved} failed")
    off = misfits(table)
    for flag, names in (("valid", ["m_l", "evpa"]), ("valid_circular", ["m_l", "evpa", "p_c"])):
        worst = off[names].max(axis=1)
        flagged = f"{table[flag].sum():,} of {len(table):,} points"
        row(
            flag,
            flagged,
            f"{(worst[table[flag]] > 1).sum()} outside the bounds",
            f"worst {worst[table[flag]].max():.2f} of a bound",
            f"{(worst <= 1).sum():,} agree",
        )
        print(table[table[flag] & (worst > 0.9)].to_string(), file=sys.stderr)
