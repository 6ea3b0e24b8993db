"""Sequential detection of changes in a converter, its sensors and its model."""
