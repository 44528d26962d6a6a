"""The arguments of the command, and how it ends. Nothing heavy is imported here."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from jmcm import __version__
from jmcm.cli.interrupts import INTERRUPTED, stop_at_interrupt
from jmcm.cli.startup import collect_garbage_seldom, prepare_jax
from jmcm.exceptions import ClusteringWarning


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jmcm: error: {message}. See {self.prog} --help.\n")


def _count(text: str, least: int = 1) -> int:
    if not (text.isdecimal() and int(text) >= least):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
    return int(text)


def _count_from_zero(text: str) -> int:
    return _count(text, 0)


def _positive(text: str) -> float:
    number = _number_or_word(text)
    if isinstance(number, str) or not 0 < number < float("inf"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return number


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _delimiter(text: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(mark) != 1 or mark in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, 'tab' or 'space'")
    return mark


def _add_table_options(parser: argparse.ArgumentParser, usual_output: str) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="CSV, TSV, a whitespace table, Parquet, xlsx, .npy, FCS or h5ad; - is stdin",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help=f"a .csv, .tsv, .parquet, .xlsx, .fcs or .h5ad (default: {usual_output})",
    )
    parser.add_argument(
        "--counts", metavar="FILE", help="write each cluster's count and share in each file"
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    for name, purpose in (
        ("--probabilities", "add each row's probability of its own cluster"),
        ("--outlier-scores", "add each row's outlier score"),
        ("--map", "add each row's place on the map"),
    ):
        parser.add_argument(name, action="store_true", help=purpose)
    add = parser.add_argument_group("reading (each is detected unless given)").add_argument
    add("--encoding", metavar="NAME", help="of a text file, such as cp1251")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="one character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: '.' or ','")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row is names")
    add("--skip", type=_count_from_zero, default=0, metavar="N", help="ignore the first N lines")
    add("--missing", action="append", default=[], metavar="WORD", help="marks a missing value")
    add("--sheet", metavar="NAME", help="of an xlsx file")
    add("--cofactor", type=float, metavar="C", help="of an FCS file's asinh(x / C); 0 is linear")
    add("--compensate", action=argparse.BooleanOptionalAction, help="by an FCS file's spill matrix")
    add("--data-set", type=_count, metavar="N", help="of an FCS file that holds several")
    add("--use-rep", metavar="KEY", help="of an h5ad file: X, or a key of obsm")


def build_parser() -> argparse.ArgumentParser:
    # Abbreviations would stop working whenever an option was added.
    parser = _Parser(prog="jmcm", description="Find clusters of any shape.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jmcm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    fit, predict, update, demo = (
        commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        for name, purpose in (
            ("fit", "Cluster the rows of tables, and write them with a cluster column."),
            ("predict", "Label the rows of tables with a saved model."),
            (
                "update",
                "Add the rows of tables to a saved model, whose clusters keep their numbers.",
            ),
            ("demo", "Cluster three generated circles."),
        )
    )
    for command in (predict, update):
        command.add_argument("model", metavar="MODEL", help="a file from fit --save or MCM.save")
    _add_table_options(update, "none")
    update.set_defaults(n_clusters=None)
    for command, default in ((fit, "chosen from the data"), (predict, "as fitted")):
        add = command.add_mutually_exclusive_group().add_argument
        add("-k", "--n-clusters", type=_count, metavar="K", help=f"default: {default}")
        add("--resolution", type=_positive, metavar="R", help="above 1 gives more clusters")
        _add_table_options(command, "CSV on standard output")
    for name, purpose in (
        ("--columns", "use only these columns: names, or positions from 1"),
        ("--exclude", "use every column of measurements but these"),
        ("--hover", "show these columns in the report, in place of the text columns"),
    ):
        fit.add_argument(name, action="append", default=[], metavar="A,B", help=purpose)
    fit.add_argument(
        "--bandwidth", type=_number_or_word, default="auto", help="auto, aicc or a number"
    )
    fit.add_argument(
        "--min-cluster-size",
        type=_number_or_word,
        default="auto",
        metavar="N",
        help="smaller groups merge first",
    )
    fit.add_argument(
        "--noise-threshold",
        type=_number_or_word,
        metavar="P",
        help="give cluster -1 to rows with a higher outlier score, or with auto to a background",
    )
    for name, choices, purpose in (
        ("--covariance", ["auto", "local", "shared"], "shared is the paper's mixture"),
        ("--metric", ["auto", "euclidean", "cosine"], "cosine compares rows by direction"),
        ("--standardize", ["auto", "yes", "no"], "scale each column by its own spread"),
    ):
        fit.add_argument(name, choices=choices, default="auto", help=purpose)
    for command in (fit, update):
        command.add_argument("--weights", metavar="COLUMN", help="count each row that many times")
    fit.add_argument("--merge-table", metavar="FILE", help="write the table of merges")
    fit.add_argument("--scatter", metavar="A,B", help="the columns of the scatter among --plots")
    fit.add_argument("--report", metavar="FILE", help="write an HTML page to explore the clusters")
    fit.add_argument("--seed", type=_count_from_zero, default=0, metavar="N", help="default: 0")
    fit.add_argument("--save", metavar="MODEL", help="save the model, for predict and update")
    update.add_argument("--save", metavar="MODEL", help="save here, and leave the model as it is")
    for command in (fit, demo):
        command.add_argument("--plots", metavar="FOLDER", help="write the pictures here")
    for command in (fit, predict, update, demo):
        command.add_argument("--no-cache", action="store_true", help="keep no compiled code")
    return parser


def _say(kind: str, message: object) -> None:
    print(f"jmcm: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if own_process := argv is None:
        stop_at_interrupt()
    arguments = build_parser().parse_args(argv)
    if own_process:
        prepare_jax(not arguments.no_cache)
        collect_garbage_seldom()
    said: set[str] = set()

    def announce() -> None:
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            if message not in said:
                said.add(message)
                _say("warning", message)

    try:
        from jmcm.cli import commands

        # Warnings wait until the input is accepted, so that a mistake gives one line and no more.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ClusteringWarning)
            report = getattr(commands, arguments.command)(arguments, announce)
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return INTERRUPTED
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        return 1
    except (ValueError, ArithmeticError, MemoryError) as error:
        _say("error", str(error) or "There is not enough memory for this table.")
        return 1
    announce()
    if not getattr(arguments, "quiet", False):
        no_rows = arguments.command in ("demo", "update") and vars(arguments).get("output") != "-"
        print(report, file=sys.stdout if no_rows else sys.stderr)
    return 0
