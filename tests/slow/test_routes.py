"""Every route to a point gives the same number, or says why not."""

import pytest
from routes import Walk


@pytest.mark.parametrize("seed", range(8))
def test_a_walk_through_everyday_steps(seed, tmp_path, client):
    counts = Walk(seed, tmp_path, client.scheduler.address).walk(steps=12)
    assert counts["quantities passed"] > counts["quantities refused"] + counts["quantities warned"]
