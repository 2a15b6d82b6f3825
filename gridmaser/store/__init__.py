"""The dataset: its schema, and creating, writing, opening, verifying and packing a store.

One task owns each shard and writes it whole, since two writers in one Zarr shard silently lose data. Only the driver
writes `status`, and only once the shards have been flushed to disk. A lost chunk reads as NaN.

Zarr's own writer would hold a whole shard in memory, and its reader costs more than a small query. So `writing.py` and
`reading/shard_files.py` go straight to the files of a plain folder.
"""
