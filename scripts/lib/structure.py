"""Checks the structure of the C source in the given folder. Run by `make lint`."""

import graphlib
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Iterator

# A folder may include only those that come after it. docs/architecture.md says what each is for.
FOLDERS = ["cli", "import", "daemon", "admin", "discovery", "steering", "fleet", "record",
           "migration", "recovery", "worker", "client", "mirror", "routing", "replication",
           "backend", "cluster", "config", "placement", "protocol", "net", "base"]
MOST_MODULES = 18

Graph = dict[str, set[str]]


def read_includes(root: Path) -> Graph:
    """A module, such as net/loop, is a .c file and a .h file of one name, or either alone."""
    graph: Graph = {}
    for path in sorted(root.glob("*/*.[ch]")):
        module = f"{path.parent.name}/{path.stem}"
        included = re.findall(r'^#include "(.+)\.h"', path.read_text(), re.MULTILINE)
        graph.setdefault(module, set()).update(set(included) - {module})
    return graph


def folder_of(module: str) -> str:
    return module.partition("/")[0]


def faults(graph: Graph) -> Iterator[str]:
    for folder, count in Counter(map(folder_of, graph)).items():
        if folder not in FOLDERS:
            yield f"{folder} is not among the FOLDERS of {Path(__file__).name}"
        if count > MOST_MODULES:
            yield f"{folder} has {count} modules, and may have {MOST_MODULES}"
    rank = {folder: index for index, folder in enumerate(FOLDERS)}
    for module, included in graph.items():
        for other in sorted(included):
            if rank.get(folder_of(other), -1) < rank.get(folder_of(module), -1):
                yield f"{module} includes {other}, which is not in a folder below it"
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield "an include cycle: " + " -> ".join(reversed(error.args[1]))


if __name__ == "__main__":
    sys.exit("\n".join(f"lint: {fault}" for fault in faults(read_includes(Path(sys.argv[1])))) or 0)
