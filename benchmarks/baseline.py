"""The peer: our scores from whole-array NumPy. As a script, it takes two .npy files."""

import sys

import numpy as np


def numpy_baseline(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Without p-values or a table."""
    z, v = x - x.mean(0), y - y.mean(0)
    z /= np.sqrt(np.einsum("ij,ij->j", z, z))
    w = np.linalg.pinv(z @ z.T, rtol=1e-5, hermitian=True) @ z
    h = (v / np.linalg.norm(v, axis=0)).T @ w
    return np.abs(h, out=h).max(0) / np.sqrt(np.einsum("ij,ij->j", w, w))


if __name__ == "__main__":
    print(numpy_baseline(*map(np.load, sys.argv[1:])).argmax())
