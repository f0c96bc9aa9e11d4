"""The selector's candidates, its criteria, and what it says of its choice."""
