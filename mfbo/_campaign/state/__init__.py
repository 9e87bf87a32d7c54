"""A campaign's problem and runs in memory, and the checks on what users give."""
