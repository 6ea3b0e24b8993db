"""What data must look like: the fleet file, channels, archive formats and contracts."""
