"""What every folder builds on: errors, pytrees and options, shared sequences, loops over rows."""
