"""A microgrid's units and their laws, as the island's prediction takes them."""
