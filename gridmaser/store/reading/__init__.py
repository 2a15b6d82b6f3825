"""Opening a store wherever it lies, and reading it patiently."""
