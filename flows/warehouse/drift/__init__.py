"""Assessments, baselines, alerts and the decisions on them."""
