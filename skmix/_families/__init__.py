"""The distributions that are mixed. Each family owns all of its mathematics."""
