"""The windows' results, and what follows from them."""
