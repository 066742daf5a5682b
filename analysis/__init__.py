"""MINFLUX theory, estimators and data analysis, as plain functions on arrays and tables."""
