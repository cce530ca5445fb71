"""Learning how a model is called, and what crosses a cut."""
