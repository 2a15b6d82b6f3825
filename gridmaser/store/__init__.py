"""The dataset: its schema, and creating, writing, opening, verifying and packing a store."""
