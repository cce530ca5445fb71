"""The only path between values and bytes. It takes arrays and tensors alike, and imports torch only for tensors."""
