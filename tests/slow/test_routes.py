"""Every route to a point gives the same number, or says why not."""

import pytest
from routes import Walk


@pytest.mark.parametrize("seed", range(8))
def test_a_walk_through_everyday_steps(seed, tmp_path, client, monkeypatch):
    # Sweeps this small would have one angle in a shard.
    monkeypatch.setattr("gridmaser.store.format.schema.most_angles_a_task", lambda *_: 1 + seed % 3)
    counts = Walk(seed, tmp_path, client.scheduler.address).walk(steps=12)
    assert counts["quantities passed"] > counts["quantities refused"] + counts["quantities warned"]
