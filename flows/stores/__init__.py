"""Where results live: the workspace folder, the DuckDB warehouse, and MLflow."""
