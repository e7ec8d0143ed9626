"""What the compiled loops are made of: the compiler's settings, vectors, bit sets, chance and threads."""
