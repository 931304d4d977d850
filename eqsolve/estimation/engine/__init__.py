"""The objective and its derivatives, from the equilibria of many markets."""
