"""The command line."""

import argparse
import sys

from eqsolve import __version__, demo


def main() -> int:
    parser = argparse.ArgumentParser("eqsolve", description="A differentiable equilibrium solver.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit simulated ETU and NARUM markets, beside the truth")
    parser.parse_args()
    return 0 if demo.run() else 1


if __name__ == "__main__":
    sys.exit(main())
