"""A campaign as one HTML page, for `Result.report`."""
