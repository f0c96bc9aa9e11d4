"""The selector's candidates, its criteria, and the sentences that explain its choice."""
