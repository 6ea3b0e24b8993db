"""One reader per archive format, all giving the same shape."""
