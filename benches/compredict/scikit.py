"""Runs the paper's SVR or neural network on exported samples: scikit.py LEARNER FILE."""

import json
import sys
import time
from pathlib import Path

import numpy as np
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR


def predict(
    learner: str, train: list[list[float]], labels: list[float], test: list[list[float]]
) -> list[float]:
    """Works on logarithms, as the built-in learners do."""
    regressor = (
        SVR(C=10, epsilon=0.005)
        if learner == "svr"
        else MLPRegressor(hidden_layer_sizes=(32, 16), solver="lbfgs", max_iter=300, random_state=0)
    )
    targets = np.log(labels)
    model = make_pipeline(StandardScaler(), regressor).fit(np.log1p(train), targets)
    # A network may answer anything outside the range that it was trained on.
    predicted = np.clip(model.predict(np.log1p(test)), targets.min(), targets.max())
    return [float(value) for value in np.exp(predicted)]


def main() -> None:
    learner, path = sys.argv[1:]
    tasks = json.loads(Path(path).read_text())
    start = time.perf_counter()
    values = [predict(learner, **task) for task in tasks]
    json.dump({"values": values, "seconds": time.perf_counter() - start}, sys.stdout)


if __name__ == "__main__":
    main()
