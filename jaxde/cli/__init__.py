"""The `jaxde` command: arguments in, one library call, text out."""

import contextlib
import sys
from collections.abc import Sequence
from importlib.metadata import version

from jaxde.cli import bench, compare, listing, run
from jaxde.cli.arguments import Parser
from jaxde.cli.errors import one_line
from jaxde.drivers import cache

_COMMANDS = {"run": run, "list": listing, "bench": bench, "compare": compare}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 2 after a mistake, and 130 after Ctrl-C."""
    parser = Parser(prog="jaxde", description="Differential evolution in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxde {version('jaxde')}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in _COMMANDS.items():
        command.configure(commands.add_parser(name, help=command.__doc__, description=command.__doc__))
    options = parser.parse_args(argv)
    try:
        with contextlib.nullcontext() if getattr(options, "cache", True) else cache.turned_off():
            return int(_COMMANDS[options.command].execute(options))
    except KeyboardInterrupt:
        print("jaxde: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        return 1
    except Exception as error:
        print(f"jaxde: error: {one_line(error)}", file=sys.stderr)
        return 2
