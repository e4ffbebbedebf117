"""USRPs, Plutos and emulated radios."""
