"""A trained CompressAI model as a codec from images to files."""
