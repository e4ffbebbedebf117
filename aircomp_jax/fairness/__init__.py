"""Comparing schemes on equal terms: what a round spends, what devices know, and what is unequal."""
