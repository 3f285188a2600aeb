"""Runs the Python blocks of Markdown files. The blocks of one file share their variables."""

import re
import sys
from pathlib import Path


def main() -> None:
    for path in map(Path, sys.argv[1:]):
        blocks = re.findall(
            r"^```python\n(.*?)^```", path.read_text("utf-8"), re.DOTALL | re.MULTILINE
        )
        print(f"{path.name}: {len(blocks)} blocks")
        exec(compile("\n".join(blocks), path.name, "exec"), {"__name__": "__main__"})


if __name__ == "__main__":
    main()
