"""Disturbances of a microgrid: finding them, and judging what each unit did."""
