"""Figures from Hu and Zhang, arXiv 2301.03766, by case."""

# Table I: training minutes without and with mining.
TRAINING_MINUTES = {"case30": (27.9, 30.1), "case57": (79.8, 85.5), "case118": (174.1, 181.2)}
SECONDS_PER_MINED_SAMPLE = 0.056
# Section IV-B: the last median violation, MW.
MEDIAN_VIOLATION = {
    "case30": {"b1": 7.0, "b2": 6.0, "proposed": 3.2},
    "case57": {"b1": 15.0, "b2": 12.5, "proposed": 6.1},
    "case118": {"b1": 75.0, "b2": 60.0, "proposed": 25.0},
}
# Table II: milliseconds, violation in MW and cost gap in percent.
SOLVERS = {
    "case30": {"ac": (530.3, 0, 0), "dc": (14.8, 5.340, 0.908), "proposed": (0.110, 4.415, 0.603)},
    "case57": {"ac": (991.6, 0, 0), "dc": (36.2, 15.611, 1.758), "proposed": (0.113, 7.226, 0.499)},
    "case118": {
        "ac": (1606.7, 0, 0),
        "dc": (78.5, 52.199, 4.762),
        "proposed": (0.116, 21.004, 0.285),
    },
}
