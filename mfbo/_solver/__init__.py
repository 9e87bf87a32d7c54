"""A solver that is a command: its `[solver]` table, its folders, and reading what it gives."""
