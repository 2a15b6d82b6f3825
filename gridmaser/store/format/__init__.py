"""What a store holds, down to its bytes, and how one is recognised.

A shard is one file: one array, one chain, a run of θ and a block of τ_f. Inside it, a chunk is one θ and a few depths,
so a query of one point or one face reads little else. Every other dimension has one value in a shard. Chunks are
compressed with Blosc lz4 and carry a CRC-32C.

Formats 1 and 2 have one θ in a shard, and smaller chunks of records. Format 1 also has a folder for every index, and
lacks `counter_doppler` and the stamps, which `open_sweep` adds. A store keeps its format for life.

gridmaser's own files lie under `status/`, where Zarr readers do not look:

    job.json      a second copy of the attributes
    reasons.json  why points failed
    driver.json   what the driver is doing
    run/          a small file for each recent run that owned the store, and a running sweep's scratch files
    damaged/      the corrupt files that a repair has moved aside

`arrays.py` defines every array once, both to create a store and to recognise one, and `Store.kind` is the only
verdict. The stamps of `digest.py` are variables, since xarray drops or refuses coordinates and attributes that differ.
A new key must leave them unchanged at its default.
"""
