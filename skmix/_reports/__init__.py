"""What a fit tells its user: summaries, warnings and advice."""
