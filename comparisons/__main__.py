"""``python -m comparisons SUITE [--size tiny|quick|full] [--out DIR]``."""

import sys

try:
    from .command import main
except ModuleNotFoundError as error:
    sys.exit(f"{error}. The comparisons need: pip install -e '.[compare]'")

main(sys.argv[1:])
