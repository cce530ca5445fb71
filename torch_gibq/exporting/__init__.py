"""Writes split models and codecs as the folders that ``torch_gibq.runtime`` runs."""
