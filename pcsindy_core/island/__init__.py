"""An island's frequency after a step of load or a trip, from the laws of its units."""
