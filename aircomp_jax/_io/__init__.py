"""Atomic files, text as people save it, CSV and NumPy archives."""
