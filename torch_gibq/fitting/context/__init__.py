"""From maps or sequences to a context code."""
