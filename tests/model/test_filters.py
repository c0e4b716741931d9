"""Models through the real filter, against filterpy, statsmodels and closed forms."""

import numpy as np
import pytest
from filterpy import kalman
from numpy.testing import assert_allclose
from scipy import linalg, stats

from kfstream import Estimator
from kfstream.model import Plant
from tests.support.models import config_of, matrices, model_of, random_covariance, random_system


def estimator(model, **group):
    return Estimator(config_of(model, **group))


def textbook(y, x, P, transition, measurement):
    """Run filterpy. transition(k, x) gives x', A and Q from step k; measurement(k, x) gives y, C and R."""
    f = kalman.ExtendedKalmanFilter(len(x), y.shape[1])
    f.x, f.P = np.array(x, float), np.array(P, float)
    states, covariances = [], []
    for k, sample in enumerate(y):
        if k:
            after, f.F, f.Q = transition(k - 1, f.x)
            f.predict()
            f.x = np.array(after)
        expected, C, R = measurement(k, f.x)
        f.update(sample, lambda _, C=C: np.array(C), lambda _, expected=expected: np.array(expected), R=np.array(R))
        states.append(f.x.copy())
        covariances.append(f.P.copy())
    return np.array(states), np.array(covariances)


def assert_same(got, want, tolerance=1e-9):
    assert_allclose(got.state, want[0], rtol=tolerance, atol=tolerance)
    assert_allclose(got.covariance, want[1], rtol=tolerance, atol=tolerance)


def simulate(model, x, inputs, rng):
    plant, truth, samples = Plant(model.spec), [], []
    for k, u in enumerate(inputs):
        y, R = plant.measure(x, u, k * model.spec.dt)
        truth.append(x)
        samples.append(y + np.sqrt(np.diag(R)) * rng.normal(size=len(y)))
        x, Q = plant.step(x, u, k * model.spec.dt)
        x = plant.confine(rng.multivariate_normal(x, Q))
    return np.array(truth), np.array(samples)


def test_matrices_with_inputs_and_a_noise_gain():
    rng = np.random.default_rng(0)
    A, C, _, R = random_system(rng, 3, 2)
    B, D, G, Q = rng.normal(size=(3, 2)), rng.normal(size=(2, 2)), rng.normal(size=(3, 2)), random_covariance(rng, 2)
    y, u = rng.normal(size=(2, 40, 2))
    got = estimator(matrices(A, C, B=B, D=D, G=G, Q=Q, R=R)).filter(y, u, covariance=True)
    steps = (lambda k, x: (A @ x + B @ u[k], A, G @ Q @ G.T), lambda k, x: (C @ x + D @ u[k], C, R))
    assert_same(got, textbook(y, np.zeros(3), np.eye(3), *steps))


def test_shared_noise_equals_the_recursion_with_a_cross_covariance():
    rng = np.random.default_rng(1)
    A, C, _, R = random_system(rng, 3, 2)
    G, H, Q, y = rng.normal(size=(3, 2)), rng.normal(size=(2, 2)), random_covariance(rng, 2), rng.normal(size=(60, 2))
    x, P, want = np.zeros(3), np.eye(3), ([], [])
    for sample in y:
        S = C @ P @ C.T + H @ Q @ H.T + R
        K, L, e = P @ C.T @ np.linalg.inv(S), (A @ P @ C.T + G @ Q @ H.T) @ np.linalg.inv(S), sample - C @ x
        want[0].append(x + K @ e)
        want[1].append(P - K @ S @ K.T)
        x, P = A @ x + L @ e, A @ P @ A.T + G @ Q @ G.T - L @ S @ L.T
    for gain in ("kalman", "steady"):
        assert_same(estimator(matrices(A, C, G=G, H=H, Q=Q, R=R), gain=gain).filter(y, covariance=True), want, 1e-6)


def spring(hidden):
    """A linear model, which `hidden` hides from the check for one: abs(1 + x^2) - x^2 is 1."""
    one = "(abs(1 + x^2) - x^2)" if hidden else "1"
    return {
        "inputs": ["u"],
        "states": {
            "x": {"rate": f"v*{one}", "initial": 0.5, "initial_std": 1},
            "v": {"rate": "-3*x - 0.4*v + 1.5*u - 2", "process_std": 0.5, "initial": 0, "initial_std": 2},
        },
        "measurements": {"y": {"equals": f"x*{one} + 0.2*u + 1", "sensor_std": 0.2}},
    }


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize("run", [Estimator.filter, Estimator.smooth])
def test_ekf_and_ukf_equal_the_linear_filter_on_a_linear_model(method, run):
    y, u = np.random.default_rng(2).normal(size=(2, 80))
    y[10:15] = np.nan
    linear, disguised = estimator(spring(False), step=0.25), estimator(spring(True), step=0.25, method=method)
    assert (linear.explain()["kind"], disguised.explain()["kind"]) == ("linear", "nonlinear")
    want = run(linear, y, u, covariance=True)
    assert_same(run(disguised, y, u, covariance=True), (want.state, want.covariance))


def test_coefficients_and_noise_that_follow_inputs_and_time():
    model = {
        "inputs": ["g", "s"],
        "states": {"x": {"next": "cos(t)*x + g^2", "process_std": "0.1*s", "initial": 1, "initial_std": 2}},
        "measurements": {"y": {"equals": "g*x + sin(t)", "sensor_std": "s"}},
    }
    rng = np.random.default_rng(3)
    y, g, s, t = rng.normal(size=(50, 1)), rng.normal(size=50), rng.uniform(0.5, 2, 50), 100 + 0.5 * np.arange(50)
    got = estimator(model, step=0.5).filter(y, {"g": g, "s": s}, start_time=100, covariance=True)
    steps = (
        lambda k, x: (np.cos(t[k]) * x + g[k] ** 2, np.array([[np.cos(t[k])]]), np.array([[0.01 * s[k] ** 2]])),
        lambda k, x: (g[k] * x + np.sin(t[k]), [[g[k]]], [[s[k] ** 2]]),
    )
    assert_same(got, textbook(y, [1], [[4]], *steps))


def test_recursive_least_squares_equals_the_batch_fit():
    from statsmodels.api import WLS

    rng = np.random.default_rng(4)
    X, s = np.column_stack([np.ones(100), rng.normal(size=100)]), rng.uniform(0.1, 1, 100)
    y = X @ [2, -3] + s * rng.normal(size=100)
    model = {
        "inputs": ["x", "s"],
        "states": {name: {"rate": 0, "initial_std": 1e8} for name in ("offset", "slope")},
        "measurements": {"y": {"equals": "offset + slope*x", "sensor_std": "s"}},
    }
    got, want = estimator(model).filter({"y": y, "x": X[:, 1], "s": s}, covariance=True), WLS(y, X, s**-2).fit()
    assert_allclose(got.state[-1], want.params, rtol=1e-8)
    assert_allclose(got.covariance[-1], want.normalized_cov_params, rtol=1e-8)


PENDULUM = {
    "states": {
        "a": {"next": "a + dt*w", "process_std": 0.01, "initial": 1, "initial_std": 0.3},
        "w": {"next": "w - dt*9.8*sin(a)", "process_std": 0.05, "initial": 0, "initial_std": 0.5},
    },
    "measurements": {"p": {"equals": "sin(a)", "sensor_std": 0.1}, "q": {"equals": "w*cos(a)", "sensor_std": 0.2}},
}
PENDULUM_Q, PENDULUM_R, PENDULUM_P0 = np.diag([1e-4, 25e-4]), np.diag([0.01, 0.04]), np.diag([0.09, 0.25])


def swing(x, dt=0.02):
    return np.array([x[0] + dt * x[1], x[1] - dt * 9.8 * np.sin(x[0])])


def sight(x):
    return np.array([np.sin(x[0]), x[1] * np.cos(x[0])])


def pendulum_samples():
    model = model_of(PENDULUM, step=0.02)
    return simulate(model, np.array([1.2, 0.3]), np.zeros((150, 0)), np.random.default_rng(5))[1]


def test_the_extended_filter_equals_filterpy():
    y = pendulum_samples()
    steps = (
        lambda k, x: (swing(x), np.array([[1, 0.02], [-0.196 * np.cos(x[0]), 1]]), PENDULUM_Q),
        lambda k, x: (sight(x), [[np.cos(x[0]), 0], [-x[1] * np.sin(x[0]), np.cos(x[0])]], PENDULUM_R),
    )
    assert_same(estimator(PENDULUM, step=0.02).filter(y, covariance=True), textbook(y, [1, 0], PENDULUM_P0, *steps))


def test_the_unscented_filter_equals_filterpy():
    def root(P):
        """The upper triangular root, with the directions as rows."""
        return np.linalg.cholesky(P[::-1, ::-1])[::-1, ::-1].T

    y, points = pendulum_samples(), kalman.MerweScaledSigmaPoints(2, alpha=1, beta=2, kappa=0, sqrt_method=root)
    f = kalman.UnscentedKalmanFilter(2, 2, 0.02, sight, swing, points)
    f.x, f.P, f.Q, f.R, want = np.array([1.0, 0]), PENDULUM_P0, PENDULUM_Q, PENDULUM_R, ([], [])
    for k, sample in enumerate(y):
        if k:
            f.predict()
        # filterpy would reuse the moved points, which know nothing of the process noise.
        f.sigmas_f = points.sigma_points(f.x, f.P)
        f.update(sample)
        want[0].append(f.x.copy())
        want[1].append(f.P.copy())
    assert_same(estimator(PENDULUM, step=0.02, method="ukf").filter(y, covariance=True), want)


TANKS = {
    "inputs": ["pump"],
    "define": {"flow": "k*sqrt(upper)"},
    "states": {
        "upper": {"rate": "0.05*pump - flow", "process_std": 0.01, "initial": 4, "initial_std": 0.3, "min": 0},
        "lower": {"rate": "flow - 0.06*sqrt(lower)", "process_std": 0.01, "initial": 3, "initial_std": 0.3, "min": 0},
        "probe": {"rate": "(lower - probe)/0.1", "initial": 3, "initial_std": 0.3},
        "k": {"rate": 0, "process_std": 1e-5, "initial": 0.05, "initial_std": 0.003},
    },
    "measurements": {"y": {"equals": "probe", "sensor_std": 0.05}},
}


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_error_bars_are_honest_for_a_stiff_plant_with_an_unknown_parameter(method):
    model, rng, runs = model_of(TANKS, step=10), np.random.default_rng(6), 60
    u, tanks, squares = np.repeat([[2.0], [3.0]], 20, axis=0), estimator(TANKS, step=10, method=method), []
    for _ in range(runs):
        truth, y = simulate(model, rng.multivariate_normal(model.linear.x0, model.linear.P0), u, rng)
        got = tanks.filter(y, u, covariance=True)
        error = got.state[-1] - truth[-1]
        squares.append(error @ np.linalg.solve(got.covariance[-1], error))
    low, high = stats.chi2.interval(0.999, 4 * runs)
    assert low < np.sum(squares) < high


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize("change", ["rate", "next"])
def test_a_tank_runs_empty_and_fills_again(method, change):
    balance = "0.05*pump - 0.1*sqrt(level)"
    level = {change: balance if change == "rate" else f"level + dt*({balance})", "process_std": 0.002, "min": 0}
    tank = {
        "inputs": ["pump"],
        "states": {"level": level},
        "measurements": {"y": {"equals": "level", "sensor_std": 0.02}},
    }
    u = np.repeat([[0.0], [2.0]], 150, axis=0)
    truth, y = simulate(model_of(tank), np.ones(1), u, np.random.default_rng(7))
    got = estimator(tank, method=method, gate=5).filter(y, u)
    assert truth[100, 0] < 0.01 and y.min() < 0
    assert got.resets == 0 and got["level"].min() >= 0
    assert np.sqrt(np.mean((got.state - truth) ** 2)) < 0.01


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_a_bounded_state_is_found_from_a_vague_start(method):
    model = {
        "states": {"charge": {"rate": 0, "process_std": 1e-4, "min": 0, "max": 1, "initial": 0.5}},
        "measurements": {"volts": {"equals": "3 + charge + 0.2*charge^2", "sensor_std": 0.01}},
    }
    volts = 3 + 0.8 + 0.128 + 0.01 * np.random.default_rng(8).normal(size=100)
    assert estimator(model, method=method).filter(volts)["charge"][-1] == pytest.approx(0.8, abs=0.003)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_a_bearing_is_tracked_across_the_cut_of_the_circle(method):
    model = {
        "states": {
            "east": {"rate": 0, "initial": -10, "initial_std": 0.01},
            "north": {"rate": -0.05, "process_std": 0.01, "initial": 2, "initial_std": 1},
        },
        "measurements": {"bearing": {"equals": "atan2(north, east)", "sensor_std": 0.01, "angle": "radians"}},
    }
    north = 2.5 - 0.05 * np.arange(100)
    noisy = np.arctan2(north, -10) + 0.01 * np.random.default_rng(9).normal(size=100)
    got = estimator(model, method=method, gate=5).filter(np.angle(np.exp(1j * noisy)))
    assert np.isfinite(got.innovation).all()
    assert np.abs(got["north"] - north)[10:].max() < 0.1


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_a_heading_wraps_in_prediction_and_correction(method):
    model = {
        "states": {
            "heading": {"rate": "turn - 1e-9*turn^3", "angle": "degrees", "process_std": 0.1},
            "turn": {"rate": 0, "process_std": 0.01, "initial_std": 20},
        },
        "measurements": {"compass": {"equals": "heading", "sensor_std": 1}},
    }
    truth = 300 + 7.0 * np.arange(200)
    y = (truth + np.random.default_rng(10).normal(size=200)) % 360
    y[100:130] = np.nan
    got = estimator(model, method=method, gate=5).filter(y)
    assert ((got["heading"] >= 0) & (got["heading"] < 360)).all()
    assert np.abs((got["heading"] - truth + 180) % 360 - 180)[20:].max() < 2


def test_a_filter_that_diverges_resets_itself():
    model = {
        "inputs": ["u"],
        "states": {"x": {"rate": "u*x^2", "process_std": 0.1, "initial": 1, "initial_std": 1}},
        "measurements": {"y": {"equals": "x", "sensor_std": 0.1}},
    }
    got = estimator(model).filter(np.ones(9), np.eye(9)[4] * 50)
    assert got.resets == 1
    assert_allclose(got["x"], 1)


@pytest.mark.parametrize("gain", ["steady", "fixed"])
def test_the_steady_gain_follows_the_operating_point(gain):
    model = {
        "inputs": ["u"],
        "states": {"x": {"next": "0.9*x + 0.1*u", "process_std": 0.01, "initial": 1, "initial_std": 0.01}},
        "measurements": {"y": {"equals": "x^2", "sensor_std": 0.1}},
    }
    u = np.repeat([1.0, 5.0], 200)
    x = np.concatenate([np.ones(200), 5 - 4 * 0.9 ** np.arange(200)])
    y = x**2
    y[[199, 399]] += 1e-3
    got = estimator(model, gain=gain).filter(y, u)
    for row, slope in ((199, 2.0), (399, 10.0)):
        P = linalg.solve_discrete_are([[0.9]], [[slope]], [[1e-4]], [[0.01]]).item()
        assert (got["x"][row] - x[row]) / 1e-3 == pytest.approx(P * slope / (slope**2 * P + 0.01), rel=0.02)


@pytest.mark.parametrize("gain", [{"poles": ["-2+2j", "-2-2j"]}, {"butterworth": 3}, {"matrix": [0.3, 0.1]}, "none"])
def test_an_observer_reports_its_true_error(gain):
    A, C, Q, R = np.array([[0.98, 0.05], [0, 0.95]]), np.eye(1, 2), np.diag([0.01, 0.02]), np.array([[0.3]])
    observer, y = estimator(matrices(A, C, Q=Q, R=R), step=0.05, gain=gain), np.random.default_rng(11).normal(size=900)
    got, report = observer.filter(y, covariance=True), observer.explain()
    K = np.array(report["gain"])
    kept = np.eye(2) - K @ C
    want = linalg.solve_discrete_lyapunov(kept @ A, kept @ Q @ kept.T + K @ R @ K.T)
    assert_allclose(got.state[1:], got.state[:-1] @ (kept @ A).T + y[1:, None] * K.T, atol=1e-12)
    assert_allclose(got.covariance[-1], want, rtol=1e-9)
    assert_allclose(report["corrected_covariance"], want, rtol=1e-9)


def test_a_sensor_bias_is_one_more_state():
    model = {
        "states": {"level": {"rate": 0, "process_std": 0.1}, "bias": {"rate": 0}},
        "measurements": {
            "lab": {"equals": "level", "sensor_std": 0.01},
            "probe": {"equals": "level + bias", "sensor_std": 0.05},
        },
    }
    rng = np.random.default_rng(12)
    level = np.cumsum(0.1 * rng.normal(size=1000))
    lab, probe = level + 0.01 * rng.normal(size=1000), level + 0.7 + 0.05 * rng.normal(size=1000)
    got = estimator(model).filter({"lab": np.where(np.arange(1000) % 20, np.nan, lab), "probe": probe})
    assert abs(got["bias"][-1] - 0.7) < 3 * got.std[-1, 1] < 0.03


def test_streams_with_their_own_parameters_equal_models_written_so():
    def drain(k):
        level = {"rate": "-k*sqrt(level)", "process_std": "k/10", "initial": "100*k", "initial_std": 1}
        return {
            "parameters": {"k": k},
            "states": {"level": level},
            "measurements": {"y": {"equals": "level", "sensor_std": 1}},
        }

    y = np.linspace(9, 5, 20)
    fleet = estimator(drain(1), topic="plant/{id}", parameters={"k": 0.05}, overrides={"b": {"k": 0.1}})
    for stream, k in (("a", 0.05), ("b", 0.1), ("s/b", 0.1)):
        assert (fleet.filter(y, stream=stream).state == estimator(drain(k)).filter(y).state).all()


def test_velocities_in_a_plane_are_found_within_ten_seconds():
    A, C = np.kron(np.eye(2), [[1, 0.5], [0, 1]]), np.eye(4)[::2]
    model = matrices(A, C, Q=[25, 0.01, 25, 0.01], R=400, P0=1e4)
    truth, y = simulate(model_of(model), np.array([100, 40, 200, -50.0]), np.zeros((21, 0)), np.random.default_rng(13))
    got = estimator(model, step=0.5).filter(y)
    assert (np.abs(got.state - truth)[-1, 1::2] < 3 * got.std[-1, 1::2]).all()
    assert (got.std[-1, 1::2] < 3).all()
