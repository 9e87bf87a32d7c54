"""Recursive co-kriging."""
