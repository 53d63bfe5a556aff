"""`dcv compare FOLDER...`: one table of runs that have finished."""

from argparse import ArgumentParser

from dcv.comparison.ranking import compare


def compare_folders(words: list[str]) -> None:
    parser = ArgumentParser("dcv compare", description="Compare runs that have finished.")
    parser.add_argument("folders", nargs="+", help="of a run each, or with runs below them")
    parser.add_argument("--reference", help="the variant that differences are taken from")
    parser.add_argument("--output", help="a folder for comparison.md, .csv, .tex and .png")
    arguments = parser.parse_args(words)
    print(comparison := compare(*arguments.folders, reference=arguments.reference))
    if arguments.output:
        comparison.save(arguments.output)
