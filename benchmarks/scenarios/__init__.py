"""Each scenario is a function of the run: its ``runs``, ``scaled()``, ``report`` and ``rates``."""
