"""The dataset: its schema, and creating, writing, opening, verifying and packing a store.

One task owns each shard and writes it whole, since two writers in one Zarr shard silently lose data. Only the driver
writes `status`, and only once the shards have been flushed to disk. A lost chunk reads as NaN.

Zarr's own writer and reader cost more than a small task, so `format/shards.py` and `reading/small_shards.py` go
straight to the files. `verify` always reads through Zarr.
"""
