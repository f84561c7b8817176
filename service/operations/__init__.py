"""What an operator meets: settings, logs, metrics, limits and the ways in which the service fails."""
