"""What devices do with what they know of their channels."""
