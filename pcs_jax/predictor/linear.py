"""The default second stages, kept as plain coefficients so that they can be stored as data."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler


@dataclass(frozen=True, eq=False)
class Linear:
    coef_: np.ndarray
    intercept_: np.ndarray
    classes_: np.ndarray | None = None

    @classmethod
    def fit(cls, x: np.ndarray, y: np.ndarray, *, classes: bool) -> "Linear":
        """Least squares, or multinomial logistic regression, on standardised variables."""
        scaler = StandardScaler()
        z = scaler.fit_transform(x)
        if classes:
            model = LogisticRegression(max_iter=5000).fit(z, y)
            coef, intercept = model.coef_, model.intercept_
        else:
            intercept = y.mean(0)
            coef = np.linalg.lstsq(z, y - intercept, rcond=1e-10)[0].T
        coef = coef / scaler.scale_
        return cls(coef, intercept - coef @ scaler.mean_, model.classes_ if classes else None)

    def predict(self, x: np.ndarray) -> np.ndarray:
        if self.classes_ is None:
            return x @ self.coef_.T + self.intercept_
        return self.classes_[self.predict_proba(x).argmax(1)]

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        logits = x @ self.coef_.T + self.intercept_
        return softmax(np.hstack([0 * logits, logits]) if len(self.coef_) == 1 else logits, axis=1)
