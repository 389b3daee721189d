"""The scripts that make the shipped models, and the tables and figures of the manual.

Most are run as `python -m experiments.NAME quick [PART ...]`. `study.py` explains that command
line, and `paper.py` is the place to start.
"""
