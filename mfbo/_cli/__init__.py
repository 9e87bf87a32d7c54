"""The `mfbo` command. It is private as Python; `docs/command-line.md` is its interface."""
