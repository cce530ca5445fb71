"""The sender and the receiver of a model with a bottleneck."""
