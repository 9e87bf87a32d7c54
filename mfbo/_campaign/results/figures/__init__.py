"""The figures of `mfbo.plots` and of the report. Each module here imports matplotlib."""
