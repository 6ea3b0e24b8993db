"""Identify converter settings from PMU data."""
