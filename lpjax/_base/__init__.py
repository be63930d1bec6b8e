"""What every stage shares: arguments, vectors, keys, random bits, loops and checks."""
