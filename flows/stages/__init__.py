"""The stages of a run, each a thin Prefect flow."""
