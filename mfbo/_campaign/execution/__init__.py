"""Where runs are made, how they are timed out, and how they are stopped."""
