"""The DuckDB file: where it lies, how it is opened, and its tables."""
