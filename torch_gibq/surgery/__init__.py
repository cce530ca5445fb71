"""Work on other people's models."""
