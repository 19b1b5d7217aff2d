"""Vectors, rotations, the periodic box and neighbour search."""
