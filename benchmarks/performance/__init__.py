"""Speed and memory, against peers and against size."""
