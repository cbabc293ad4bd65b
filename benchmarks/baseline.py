"""The peer: our scores from whole-array NumPy. As a script, it takes two .npy files."""

import sys

import numpy as np


def numpy_baseline(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Without p-values or a table."""
    z, v = x - x.mean(0), y - y.mean(0)
    z /= np.sqrt(np.einsum("ij,ij->j", z, z))
    gram = z @ z.T
    w = _inverse(gram + gram.trace() / gram.size) @ z  # a constant fills the mean's direction
    h = (v / np.linalg.norm(v, axis=0)).T @ w
    return np.abs(h, out=h).max(0) / np.sqrt(np.einsum("ij,ij->j", w, w))


def _inverse(gram: np.ndarray) -> np.ndarray:
    """NumPy's is in float64. SciPy's is in float32, and repays its import on a large matrix."""
    if len(gram) < 500:
        return np.linalg.inv(gram)
    from scipy import linalg

    return linalg.inv(gram, overwrite_a=True, check_finite=False)


if __name__ == "__main__":
    print(numpy_baseline(*map(np.load, sys.argv[1:])).argmax())
