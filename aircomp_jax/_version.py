"""The version of the code that is running. An editable install's metadata keeps that of its last install."""

VERSION = "0.3.0"
