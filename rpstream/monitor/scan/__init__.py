"""`scan`: the outliers of a whole sample."""

from rpstream.monitor.scan.sample import ScanResult, scan

__all__ = ["ScanResult", "scan"]
