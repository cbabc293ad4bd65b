"""The two passes as fused CUDA kernels, which are compiled on first use."""
