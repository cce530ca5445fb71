"""Plain functions on tensors that the layers need besides their codes."""
