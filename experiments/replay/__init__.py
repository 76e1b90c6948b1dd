"""Feed a recording through the real estimator and service again, under other settings.

`changes` says what is to differ, `host` recomputes the records, and `__main__` is the command.
"""
