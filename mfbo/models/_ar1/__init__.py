"""The recursive AR1 model."""
