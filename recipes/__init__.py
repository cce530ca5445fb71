"""The ``gibq`` command and what it runs."""
