"""The penalised likelihood of Chen, Tan and Zhang (2008)."""
