"""The terms of a frequency law that act within seconds, such as inertia, from pooled spectra."""
