"""The model of a fidelity that can take any value."""
