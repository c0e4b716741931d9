"""`kfstream tune` beside pandas and statsmodels fitting the same noise to the same file.

python -m benchmarks tune [--rows 100000] [--models level trend tracker]

Each contender is a whole process, start-up included, and starts from variances of 1. The time of the work alone
leaves out imports and the loading of kernels, by doing a small fit first. statsmodels judges both likelihoods.
"""

import argparse
import contextlib
import io
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

TREND = np.array([[1.0, 1], [0, 1]])
MODELS = {
    "level": (np.eye(1), np.eye(1), [0.09], [4]),
    "trend": (TREND, np.eye(1, 2), [0.25, 0.0004], [9]),
    "tracker": (np.kron(np.eye(2), [[1, 0.5], [0, 1]]), np.eye(4)[[0, 2]], [25, 0.01, 25, 0.01], [400, 400]),
}
"""A, C, and the true diagonals of Q and R."""
P0 = 1e4


def write_case(folder, name, rows):
    A, C, Q, R = MODELS[name]
    random, x, y = np.random.default_rng(0), np.zeros(len(A)), np.empty((rows, len(C)))
    for row, noise in enumerate(random.normal(0, np.sqrt(Q), (rows, len(A)))):
        y[row], x = C @ x, A @ x + noise
    y += random.normal(0, np.sqrt(R), y.shape)
    sensors = [f"y{j}" for j in range(len(C))]
    table = np.column_stack([1735689600 + np.arange(rows), y])
    for file, part in (("log.csv", table), ("short.csv", table[:200])):
        np.savetxt(folder / file, part, ["%d"] + ["%.3f"] * len(C), ",", header=",".join(["ts", *sensors]), comments="")
    model = {"time": "discrete", "states": [f"x{i}" for i in range(len(A))], "measurements": sensors}
    model |= {"A": A.tolist(), "C": C.tolist(), "Q": [1] * len(A), "R": [1] * len(C), "x0": 0, "P0": P0}
    source = {"topic": "plant", "time": "ts", "fields": dict(zip(sensors, sensors, strict=True))}
    (folder / "config.yaml").write_text(
        json.dumps({"streams": {"s": {"model": model, "step": 1, "sources": [source]}}})
    )


def peer_model(name, log):
    import pandas as pd
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    A, C, *_ = MODELS[name]

    class Model(MLEModel):
        start_params = np.ones(len(A) + len(C))

        def transform_params(self, unconstrained):
            return unconstrained**2

        def untransform_params(self, constrained):
            return constrained**0.5

        def update(self, params, **options):
            params = super().update(params, **options)
            self["state_cov"], self["obs_cov"] = np.diag(params[: len(A)]), np.diag(params[len(A) :])

    model = Model(pd.read_csv(log).iloc[:, 1:].to_numpy(), len(A))
    model["transition"], model["design"], model["selection"] = A, C, np.eye(len(A))
    model.ssm.initialize_known(np.zeros(len(A)), P0 * np.eye(len(A)))
    return model


def with_statsmodels(name, folder, log):
    result = peer_model(name, folder / log).fit(disp=False, maxiter=500)
    result.conf_int()
    return result.params.tolist()


def with_kfstream(name, folder, log):
    from kfstream.cli.app import app

    with contextlib.redirect_stdout(io.StringIO()):
        app(
            ["tune", str(folder / "config.yaml"), str(folder / log), "-o", str(folder / "new.yaml")],
            standalone_mode=False,
        )
    model = json.loads((folder / "new.yaml").read_text())["streams"]["s"]["model"]
    return model["Q"] + model["R"]


def contend(contender, name, folder, warm):
    fit = {"statsmodels": with_statsmodels, "kfstream": with_kfstream}[contender]
    if warm:
        fit(name, folder, "short.csv")
    began = time.process_time() if warm else 0
    values = fit(name, folder, "log.csv")
    print(json.dumps([time.process_time() - began, values]))


def measure(contender, name, folder, *options):
    """Return the CPU seconds and the fitted values."""
    command = [sys.executable, __file__, "--contend", contender, name, folder, *options]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout)


def compare(name, folder, rows):
    write_case(folder, name, rows)
    judge, times = peer_model(name, folder / "log.csv"), []
    for contender in ("statsmodels", "kfstream"):
        work_s, _ = measure(contender, name, folder, "--warm")  # Also compiles the kernels, if they are not cached.
        whole_s, values = measure(contender, name, folder)
        times.append(np.array([whole_s, work_s]))
        print(f"{name:9}{contender:13}{whole_s:12.2f}{work_s:12.2f}{judge.loglike(np.array(values)):18.4f}", flush=True)
    print(f"{name:9}{'ratio':13}" + "".join(f"{ratio:12.1f}" for ratio in times[0] / times[1]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--contend", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("--warm", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.contend:
        contend(*options.contend[:2], Path(options.contend[2]), options.warm)
    else:
        print(f"{'CPU seconds':22}{'process':>12}{'work alone':>12}{'log-likelihood':>18}")
        for name in options.models:
            with tempfile.TemporaryDirectory() as scratch:
                compare(name, Path(scratch), options.rows)
