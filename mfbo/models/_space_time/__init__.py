"""The space-time model of partial convergence."""
