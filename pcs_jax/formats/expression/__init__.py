"""Expression matrices that carry notes on their samples."""
