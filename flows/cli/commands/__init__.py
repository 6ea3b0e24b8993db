"""One module per command, each with a `register(app)`; heavy imports stay inside the command."""
