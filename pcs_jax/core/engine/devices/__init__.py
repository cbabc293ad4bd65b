"""The parts of the engine that need JAX: devices, arrays that lie on them, and other hosts."""
