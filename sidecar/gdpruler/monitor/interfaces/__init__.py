"""What the protocols may ask of the monitor, one module for each subject.

An interface has methods, and shows none of the parts behind them. Those parts decide and log, so a protocol
cannot leave that out. The modules here may use the rest of the monitor, and `monitor.py` bundles them.
"""
