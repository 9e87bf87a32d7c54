"""Asking for runs, and making them: where, under which time limit, and how they are stopped."""
