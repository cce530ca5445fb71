"""Packets over a simulated radio link."""
