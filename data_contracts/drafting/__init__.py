"""Drafts a fleet file from the names and values in a set of files."""
