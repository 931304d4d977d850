import sys

from tests.trials.runner import main

if __name__ == "__main__":
    sys.exit(main())
