"""What is left to compute, and how far each later stage has followed the results."""
