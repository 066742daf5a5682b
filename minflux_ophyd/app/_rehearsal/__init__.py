"""Trying sequences on the twin. This is scoring, so unlike any plan it reads the truth."""
