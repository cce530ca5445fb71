"""The stateless mathematics of the forward passes: grids, and transforms over positions."""
