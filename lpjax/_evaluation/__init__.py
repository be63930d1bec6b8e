"""Evaluating f along lines through x: in batches, on many devices, inside its domain."""
