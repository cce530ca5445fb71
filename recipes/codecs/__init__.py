"""Neural image codecs: training, measuring, and files."""
