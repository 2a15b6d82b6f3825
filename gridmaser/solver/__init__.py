"""One cloud in, one solution out."""
