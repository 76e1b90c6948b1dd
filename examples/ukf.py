"""An unscented Kalman filter with a fifth state: the offset of a steering servo that is not centred.

python -m experiments.run degrade_gps --fast --estimator examples/ukf.py:Ukf
"""

import numpy as np

from smc.models import HEADING, wrap


class Ukf:
    """`trust` divides the scenario's Q, and `offset` is the σ of the servo's offset before the start."""

    def __init__(self, model, Q, state, covariance, dt, context, trust=10.0, offset=0.05):
        self.model, self.dt, self.context = model, dt, context
        self.state = np.append(state, 0.0)
        self.covariance = np.diag([*covariance.diagonal(), offset**2])
        self.Q = np.diag([*Q.diagonal() / trust, 1e-8])

    def predict(self, control):
        steering, acceleration = control
        spread = np.linalg.cholesky(len(self.state) * self.covariance).T
        points = self.state + np.vstack([spread, -spread])
        for point in points:
            moved = self.model.step(point[:4], (steering + point[4], acceleration), self.dt)
            moved[HEADING] = point[HEADING] + wrap(moved[HEADING] - point[HEADING])  # no jump at ±π
            point[:4] = moved
        self.state = points.mean(axis=0)
        self.covariance = np.cov(points.T, bias=True) + self.Q

    def update(self, y, C, V, onboard):
        """Measurements are linear, and for those the unscented update is Kalman's."""
        S = C @ self.covariance @ C.T + V
        gain = np.linalg.solve(S, C @ self.covariance).T
        self.state = self.state + gain @ (y - C @ self.state)
        self.covariance = self.covariance - gain @ S @ gain.T
        self.context.record(offset=self.state[4])
