"""Running other people's models to calibrate, record and train the layers in them."""
