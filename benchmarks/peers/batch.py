"""statsmodels on a whole series; as a program, with pandas, from LOG to OUTPUT in the columns of `kfstream replay`."""

import sys

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from benchmarks.support.tracker import MEASUREMENTS, P0, STATES, A, C, Q, R


def filter_series(samples, **options):
    model = KalmanFilter(2, 4, design=C, obs_cov=R, transition=A, selection=np.eye(4), state_cov=Q, **options)
    # It is spared what kfstream does not return either.
    model.set_conserve_memory(memory_no_predicted=True, memory_no_gain=True, memory_no_smoothing=True)
    model.bind(np.ascontiguousarray(samples))
    model.initialize_known(np.zeros(4), P0)
    return model.filter()


def main(log, output):
    table = pd.read_csv(log)
    result = filter_series(table[MEASUREMENTS])
    columns = {"stream": "fleet/" + table["id"], "time": table["ts"], "status": "ok"}
    for index, name in enumerate(STATES):
        columns[name] = result.filtered_state[index]
        columns[f"{name}_std"] = np.sqrt(result.filtered_state_cov[index, index])
    for index, name in enumerate(MEASUREMENTS):
        columns[f"{name}_innovation"] = result.forecasts_error[index]
        columns[f"{name}_innovation_std"] = np.sqrt(result.forecasts_error_cov[index, index])
    pd.DataFrame(columns).to_csv(output, index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
