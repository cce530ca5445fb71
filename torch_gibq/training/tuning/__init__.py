"""Fine-tuning, judged on held-out data."""
