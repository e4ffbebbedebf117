"""A scheme on a channel."""
