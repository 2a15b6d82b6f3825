"""What a store holds, down to its bytes, and how one is recognised.

A shard is one file: one array, one chain, one θ and a block of τ_f. Inside it, a chunk is a few depths, so a query of
one face decodes little else; a small shard's file is still read whole. Chunks are compressed with Blosc lz4 and carry
a CRC-32C.

Format 2 records `counter_doppler` and `job_digest`, and keeps each array's files in one folder. Format 1 has a folder
for every index, and `open_sweep` adds the stamps that it lacks.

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
