"""Python runs this as it starts, in every child process of ``pytest --shift-seeds``."""

import seed_shift

seed_shift.install()
