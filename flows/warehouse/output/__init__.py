"""Queries for exports, published results, summaries and the report."""
