"""Picheny and Ginsbourger's model: a run's value is the converged response plus an error that dies away."""
