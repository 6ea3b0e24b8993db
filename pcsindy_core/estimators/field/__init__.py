"""The field estimator: how one signal of a unit answers another, over minutes to weeks.

Frequency droop, Q–V droop and grid support are all an output that follows a curve of an input
through some lags, on top of a setpoint that nobody logged. `selection.identify` fits that.
"""
