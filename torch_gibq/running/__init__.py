"""Running a user's model on a user's batches: calls, outputs and tasks."""
