"""The only path between values and bytes. It takes arrays and tensors alike, and needs no torch."""
