"""The numbers quoted in Tobin, Gray & Kemball (2023): published transfer, 1 G, no Faraday rotation, at the exit."""

import numpy as np
import pytest
from paper_numbers import ROWS, paper_sweeps

from gridmaser import solve

pytestmark = pytest.mark.xdist_group("paper")


@pytest.fixture(scope="module")
def sweeps():
    return paper_sweeps()


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.quantity)
def test_number(row, sweeps):
    np.testing.assert_allclose(row.compute(*sweeps), row.independent, rtol=row.rtol, atol=row.atol)


@pytest.mark.parametrize(
    ("coefficient", "theta", "published", "ordered"),
    [
        (0, 30, (0.5455, 90), (0.5496, 90)),
        (0.0193, 30, (0.509, -66.7), (0.535, -54.4)),
        (0.193, 15, (0.010, -3.2), (0.112, 21.1)),
        (0.193, 70, (0.024, 4.3), (0.111, -17.2)),
    ],
)
def test_effect_of_path_ordering(coefficient, theta, published, ordered):
    found = solve(
        theta=theta, tau_f=100, faraday_coefficient=coefficient, transfer=["ordered", "published"], varpi_bins=201
    )
    centre = found.sel(tau=1, varpi=0).maser
    np.testing.assert_allclose(centre.m_l, [ordered[0], published[0]], atol=6e-4)
    np.testing.assert_allclose(centre.evpa, [ordered[1], published[1]], atol=0.06)
