"""The commands of each batch system, and how long to wait for them."""
