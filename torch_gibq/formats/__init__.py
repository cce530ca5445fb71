"""How a layer's state is stored, and how the files of earlier releases are read."""
