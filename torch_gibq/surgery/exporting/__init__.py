"""The halves of a model as ONNX graphs."""
