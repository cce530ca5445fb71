"""Plain functions from data to a layer's state."""
