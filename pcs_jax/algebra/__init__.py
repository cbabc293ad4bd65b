"""What the JAX and the native kernels share: their records, and the step between the passes."""
