"""Finding every separate solution of a least-squares problem, with its posterior."""
