"""The campaign file: its tables, its transactions, and every change to it."""
