"""The numbers by which compiled loops and exported files know the grids."""

INTEGERS = 0
D4 = 1
TRELLIS = 2
