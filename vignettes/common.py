"""The command line that the vignettes share."""

import argparse
import sys
from pathlib import Path


def arguments(description: str | None, **files: str) -> argparse.Namespace:
    """Read --quick, --jobs, --output, and one option for each data file, such as --data.

    `files` maps an option's name to its help. In a notebook every option takes its default; set
    the attributes of the result to change them.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="few replications, as a check")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    for name, text in files.items():
        parser.add_argument(f"--{name}", type=Path, help=text)
    args = parser.parse_args([] if "ipykernel" in sys.modules else None)
    for name in files:
        if (path := getattr(args, name)) is not None and not path.exists():
            print(f"There is no file {path}, so the part that needs it is skipped.")
            setattr(args, name, None)
    args.output.mkdir(parents=True, exist_ok=True)
    return args
