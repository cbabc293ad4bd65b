"""The passes in C++, for CPUs: called directly on host arrays, and through XLA under a trace."""
