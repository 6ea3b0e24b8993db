"""Events, the frames around them, and what follows from them."""
