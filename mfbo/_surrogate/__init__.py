"""`Surrogate`: from tables to arrays, and from a fit back to tables, text and files."""
