"""The iteration of two opposed rays, for either transfer."""
