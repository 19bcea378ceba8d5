"""Methods that try to beat the paper. A file with a `Method` works as `--method FILE.py`."""
