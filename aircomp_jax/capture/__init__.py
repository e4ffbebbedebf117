"""Finding and decoding frames in a recording, and synthesising recordings."""
