"""A code turns the values of a batch into payloads and back. Each kind has a file."""
