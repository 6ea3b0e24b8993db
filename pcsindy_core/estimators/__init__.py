"""Estimators: the noise-aware default, the paper's STLSQ and its intuitive-library benchmark."""
