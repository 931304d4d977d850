"""The command line."""

import argparse
import sys

from eqsolve import __version__, backends, demo


def main() -> int:
    parser = argparse.ArgumentParser("eqsolve", description="A differentiable equilibrium solver.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit simulated ETU and NARUM markets, beside the truth")
    devices = commands.add_parser("devices", help="time the CPU and the GPU, and check they agree")
    devices.add_argument("markets", nargs="*", type=int, default=backends.SIZES, help="batch sizes")
    arguments = parser.parse_args()
    if arguments.command == "devices":
        if min(arguments.markets) < 1:
            devices.error("a batch has at least one market")
        return 0 if backends.run(arguments.markets) else 1
    return 0 if demo.run() else 1


if __name__ == "__main__":
    sys.exit(main())
