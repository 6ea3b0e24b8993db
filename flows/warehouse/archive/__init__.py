"""Archive files, the measurements read from them, and the runs that read them."""
