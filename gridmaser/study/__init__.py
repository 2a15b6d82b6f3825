"""Work on whole stores that makes a study of many sweeps: merging, comparing and refining them."""
