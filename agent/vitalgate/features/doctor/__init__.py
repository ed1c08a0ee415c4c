"""The checks behind `vitalgate doctor`. They change nothing."""
