"""The layer with side effects: Prefect flows, stores, the report and the command line."""
