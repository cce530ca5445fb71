"""The latents of one image or sequence as a self-contained file. A codec and the runtime both call this."""
