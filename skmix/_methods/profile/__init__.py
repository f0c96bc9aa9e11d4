"""The profile likelihood method of Yao (2010)."""
