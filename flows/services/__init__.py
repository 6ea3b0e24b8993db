"""Servers and workers that a command starts, none of which may outlive it."""
