"""Finding a table's time columns, and reading their cells as UTC."""
