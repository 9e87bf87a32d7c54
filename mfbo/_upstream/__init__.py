"""Private: every use of another library's private names. Each has a test, so that an upgrade fails loudly."""
