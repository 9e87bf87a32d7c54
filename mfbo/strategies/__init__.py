"""Private: from the runs so far to the next (design, level) pairs. Use them through `mfbo.Campaign`."""
