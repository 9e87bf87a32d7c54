"""The forecasting model: each run forecasts its target from its own shape, and those forecasts are kriged."""
